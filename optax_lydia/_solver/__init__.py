"""`minimize`: L-BFGS or proximal steps, a check of the result, and its derivatives."""
