"""A user's problem, checked and traced."""
