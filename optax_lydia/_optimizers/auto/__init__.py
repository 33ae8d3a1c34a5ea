"""`lydia_auto`. Start at rule.py, which calls one file for each part of a step."""
