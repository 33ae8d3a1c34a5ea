"""The formulas for the momentum, the two ways to step with it, and their optimizers."""
