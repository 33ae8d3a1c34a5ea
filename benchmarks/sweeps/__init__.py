"""Sweeps beside loops written by hand, and beside Optuna."""
