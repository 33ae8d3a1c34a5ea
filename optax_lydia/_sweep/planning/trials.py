"""Where pickles of earlier releases look for `Range` and `Choice`."""

from optax_lydia._sweep.sampling import Choice, Range

__all__ = ["Choice", "Range"]
