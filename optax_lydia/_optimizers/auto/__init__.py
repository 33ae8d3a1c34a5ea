"""`lydia_auto`. rule.py is the whole step, and the other files serve it."""
