"""The Optax transformations."""

import sys

from optax_lydia._optimizers import state

# A pickled state names the module of each of its classes. Released states name these.
for _name in ("bases", "preconditioned", "relative", "rms", "soap"):
    sys.modules[f"{__name__}.{_name}"] = state
