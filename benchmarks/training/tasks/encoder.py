"""A pretrained text encoder in plain JAX, and docstrings for it to sort by package.

The weights are those of sentence-transformers/all-MiniLM-L6-v2, from Hugging Face.
"""

import ast
import importlib.util
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.training.tasks.task import dense, layer_norm

PACKAGES = ("jax", "matplotlib", "numpy", "pandas", "scipy", "sklearn", "statsmodels")
_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_LENGTH, _DEPTH, _HEADS, _EACH, _EPSILON = 32, 6, 12, 800, 1e-12
_DENSE = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "mix": "attention.output.dense",
    "up": "intermediate.dense",
    "down": "output.dense",
}


def pretrained() -> dict[str, Any]:
    """The weights, with each matrix as inputs x outputs."""
    stored = load_file(hf_hub_download(_MODEL, "model.safetensors"))

    def layer(name: str) -> dict[str, np.ndarray]:
        return {"w": stored[f"{name}.weight"].T, "b": stored[f"{name}.bias"]}

    def block(at: str) -> dict[str, Any]:
        norms = [layer(f"{at}.{to}.LayerNorm") for to in ("attention.output", "output")]
        return {k: layer(f"{at}.{name}") for k, name in _DENSE.items()} | {
            "norms": norms
        }

    segment = stored["embeddings.token_type_embeddings.weight"][0]
    return {
        "tokens": stored["embeddings.word_embeddings.weight"],
        "places": stored["embeddings.position_embeddings.weight"][:_LENGTH] + segment,
        "norm": layer("embeddings.LayerNorm"),
        "blocks": [block(f"encoder.layer.{i}") for i in range(_DEPTH)],
    }


def logits(params: Any, tokens: Array) -> Array:
    """A dense layer, `params["out"]`, on the mean of the tokens' encodings."""
    real = tokens > 0
    x = layer_norm(
        params["norm"], params["tokens"][tokens] + params["places"], _EPSILON
    )
    for block in params["blocks"]:
        q, k, v = (
            dense(block[name], x).reshape(*tokens.shape, _HEADS, -1)
            for name in ("query", "key", "value")
        )
        attended = jax.nn.dot_product_attention(q, k, v, mask=real[:, None, None])
        mixed = dense(block["mix"], attended.reshape(x.shape))
        x = layer_norm(block["norms"][0], x + mixed, _EPSILON)
        hidden = jax.nn.gelu(dense(block["up"], x), approximate=False)
        x = layer_norm(block["norms"][1], x + dense(block["down"], hidden), _EPSILON)
    return dense(params["out"], jnp.mean(x, axis=1, where=real[..., None]))


def docstrings() -> tuple[np.ndarray, np.ndarray]:
    """The tokens of as many first paragraphs from each package, shuffled, and labels."""
    tokenizer: Any = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
    random = np.random.default_rng(0)
    texts = [random.permutation(_paragraphs(name))[:_EACH] for name in PACKAGES]
    ids = (list(tokenizer.encode(str(text)).ids) for text in np.concatenate(texts))
    tokens = np.array([(row + _LENGTH * [0])[:_LENGTH] for row in ids], np.int32)
    labels = np.repeat(np.arange(len(texts), dtype=np.int32), list(map(len, texts)))
    order = random.permutation(len(labels))
    return tokens[order], labels[order]


def _paragraphs(package: str) -> list[str]:
    spec, found = importlib.util.find_spec(package), set()
    assert spec is not None and spec.origin is not None
    for path in Path(spec.origin).parent.rglob("*.py"):
        if "tests" in path.parts:
            continue
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                words = (ast.get_docstring(node) or "").split("\n\n")[0].split()
                found.add(" ".join(words[:_LENGTH]))
    return sorted(text for text in found if text.count(" ") > 4)
