"""`lydia_auto`: the rule is in optimizer.py, and each of its parts has a file."""
