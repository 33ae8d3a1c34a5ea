"""The time of a step, and the time to compile it."""
