"""`minimize`: LYDIA with a step size that it finds, and implicit derivatives."""
