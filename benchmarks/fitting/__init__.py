"""`minimize`, beside the solvers of SciPy, Optax and JAXopt."""
