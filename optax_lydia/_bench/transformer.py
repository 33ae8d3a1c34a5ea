"""A small causal transformer in plain JAX, as a workload to time and to train."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


class Transformer(NamedTuple):
    """The sizes of a decoder with pre-norm blocks and learned positions."""

    width: int
    depth: int
    length: int
    vocabulary: int = 128
    heads: int = 4

    @classmethod
    def of_size(cls, parameters: int) -> "Transformer":
        """Two blocks, whose matrices hold about this many numbers."""
        return cls(max(8 * round((parameters / 24) ** 0.5 / 8), 8), depth=2, length=64)

    @property
    def parameters(self) -> int:
        """How many numbers `init` gives."""
        block = 12 * self.width**2 + 11 * self.width
        ends = (2 * self.vocabulary + self.length) * self.width + self.vocabulary
        return self.depth * block + ends

    @property
    def activation_bytes(self) -> int:
        """Roughly what the gradient keeps for one row of tokens, in float32."""
        # For each token, a block has some twenty vectors and its attention's weights.
        block = 20 * self.width + 2 * self.heads * self.length
        return 4 * self.length * (self.depth * block + 2 * self.vocabulary)

    def init(self, key: Array) -> Any:
        """The parameters, in float32."""
        keys, d = iter(jax.random.split(key, 3 + 4 * self.depth)), self.width

        def dense(rows: int, columns: int, scale: float = 1.0) -> dict[str, Array]:
            w = jax.random.normal(next(keys), (rows, columns), jnp.float32)
            return {"w": w * scale * rows**-0.5, "b": jnp.zeros(columns, jnp.float32)}

        def block() -> dict[str, Any]:
            return {
                "norms": (jnp.ones(d, jnp.float32), jnp.ones(d, jnp.float32)),
                "qkv": dense(d, 3 * d),
                "mix": dense(d, d, 0.5),
                "up": dense(d, 4 * d),
                "down": dense(4 * d, d, 0.5),
            }

        return {
            "tokens": dense(self.vocabulary, d)["w"],
            "places": dense(self.length, d, 0.5)["w"],
            "blocks": [block() for _ in range(self.depth)],
            "out": dense(d, self.vocabulary, 0.5),
        }

    def loss(self, params: Any, text: Array) -> Array:
        """The cross-entropy of the next token, for rows of `length` + 1 tokens."""
        x = params["tokens"][text[:, :-1]] + params["places"]
        for block in params["blocks"]:
            qkv = _dense(block["qkv"], _norm(x) * block["norms"][0])
            x += _dense(block["mix"], self._attend(*jnp.split(qkv, 3, axis=-1)))
            hidden = jax.nn.gelu(_dense(block["up"], _norm(x) * block["norms"][1]))
            x += _dense(block["down"], hidden)
        logits = _dense(params["out"], _norm(x)).astype(jnp.float32)
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:])
        return losses.mean()

    def _attend(self, *qkv: Array) -> Array:
        q, k, v = (a.reshape(*a.shape[:2], self.heads, -1) for a in qkv)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        return attended.reshape(qkv[0].shape)


def _dense(layer: dict[str, Array], x: Array) -> Array:
    return x @ layer["w"] + layer["b"]


def _norm(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-6)
