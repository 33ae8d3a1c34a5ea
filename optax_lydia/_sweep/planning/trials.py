"""Where pickles of earlier releases look for `Range` and `Choice`."""

from optax_lydia._sweep.settings.sampling import Choice, Range

__all__ = ["Choice", "Range"]
