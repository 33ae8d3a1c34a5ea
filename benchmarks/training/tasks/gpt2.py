"""GPT-2 in plain JAX, with the weights of distilbert/distilgpt2 from Hugging Face."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.training.tasks.task import dense, layer_norm

_MODEL = "distilbert/distilgpt2"
_LENGTH, _DEPTH, _HEADS, _EPSILON = 32, 6, 12, 1e-5
_LAYERS = {
    "first_norm": "ln_1",
    "qkv": "attn.c_attn",
    "mix": "attn.c_proj",
    "second_norm": "ln_2",
    "up": "mlp.c_fc",
    "down": "mlp.c_proj",
}


def pretrained() -> dict[str, Any]:
    """The weights. The table of tokens is the output layer too."""
    stored = load_file(hf_hub_download(_MODEL, "model.safetensors"))

    def layer(name: str) -> dict[str, np.ndarray]:
        at = f"transformer.{name}"
        return {"w": stored[f"{at}.weight"], "b": stored[f"{at}.bias"]}

    return {
        "tokens": stored["transformer.wte.weight"],
        "places": stored["transformer.wpe.weight"][:_LENGTH],
        "blocks": [
            {key: layer(f"h.{i}.{name}") for key, name in _LAYERS.items()}
            for i in range(_DEPTH)
        ],
        "norm": layer("ln_f"),
    }


def loss(params: Any, text: Array) -> Array:
    """The cross-entropy of the next token."""
    x = params["tokens"][text[:, :-1]] + params["places"]
    for block in params["blocks"]:
        qkv = dense(block["qkv"], layer_norm(block["first_norm"], x, _EPSILON))
        q, k, v = (a.reshape(*x.shape[:2], _HEADS, -1) for a in jnp.split(qkv, 3, -1))
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += dense(block["mix"], attended.reshape(x.shape))
        hidden = dense(block["up"], layer_norm(block["second_norm"], x, _EPSILON))
        x += dense(block["down"], jax.nn.gelu(hidden))
    logits = layer_norm(params["norm"], x, _EPSILON) @ params["tokens"].T
    return optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:]).mean()


def windows(paths: list[Path], count: int) -> np.ndarray:
    """Rows of tokens from these files, in which each run of white space is one space."""
    tokenizer: Any = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
    texts = (" ".join(path.read_text("utf-8").split()) for path in paths)
    tokens = np.concatenate([tokenizer.encode(text).ids for text in texts])
    size = _LENGTH + 1
    rows = tokens[: len(tokens) // size * size].reshape(-1, size).astype(np.int32)
    return np.random.default_rng(0).permutation(rows)[:count]
