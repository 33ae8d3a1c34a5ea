"""The methods, from a name or a factory to the traced step of one run."""
