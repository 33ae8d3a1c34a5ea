"""`lydia_auto`. rule.py has the step in order, and the other files serve it."""
