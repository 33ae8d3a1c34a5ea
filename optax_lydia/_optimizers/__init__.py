"""The formulas of LYDIA, and the Optax transformations built on them."""
