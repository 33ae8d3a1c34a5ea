"""The optimizers on convex problems, beside Nesterov's method."""
