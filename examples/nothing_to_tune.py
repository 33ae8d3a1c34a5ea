"""`lydia_auto()` beside a sweep of AdamW, on scikit-learn's handwritten digits."""

from typing import Any

import numpy as np
import optax
from digits_network import digits

from optax_lydia import lydia_auto, sweep

options: dict[str, Any] = {"num_steps": 300, "batch_size": 64, "seeds": 2}
options |= {"lowest": "held_out_loss"}
rates = np.geomspace(1e-3, 0.3, 6)
tuned = sweep(digits, rates, methods=[optax.adamw], schedule="warmup_decay", **options)
untuned = sweep(digits, methods=[lydia_auto], **options)

for name, result in (
    (f"AdamW, the best of {len(rates)} rates, with a schedule", tuned),
    ("lydia_auto(), with nothing tuned", untuned),
):
    loss, accuracy = (result.best(of).item() for of in ("held_out_loss", "accuracy"))
    print(f"{name:46} held-out loss {loss:.3f}, accuracy {accuracy:.3f}")
