"""Who decides which runs go on: successive halving, or an Optuna study."""
