"""Tasks on text: transformers from scratch, and pretrained ones to fine-tune."""

import sysconfig
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.training.tasks import encoder, gpt2
from benchmarks.training.tasks.task import Task, classifying, layers
from optax_lydia._bench.transformer import Transformer


def transformer(width: int = 48, steps: int = 600, batch_size: int = 8) -> Task:
    """Two blocks, on windows of 32 characters of the standard library."""
    model = Transformer(width, depth=2, length=32)
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def windows(paths: list[Path], count: int) -> tuple[np.ndarray]:
        text = np.frombuffer(b"".join(path.read_bytes() for path in paths), np.uint8)
        rows = text[: len(text) // 33 * 33].reshape(-1, 33).astype(np.int32)
        return (np.random.default_rng(0).permutation(rows.clip(0, 127))[:count],)

    train = windows([path for i, path in enumerate(files) if i % 8], 100_000)
    held_out = windows(files[::8], 512)
    task = Task(f"width {width}", model.init, model.loss, train, held_out, steps)
    return task._replace(batch_size=batch_size, is_large=width > 48)


def fine_tuning() -> Task:
    """A pretrained encoder of 22 million weights tells a docstring's package."""
    weights, (x, y) = encoder.pretrained(), encoder.docstrings()

    def init(key: Array) -> Any:
        return weights | {"out": layers(key, [(384, len(encoder.PACKAGES))])[0]}

    data = (x[512:], y[512:]), (x[:512], y[:512])
    task = classifying("encoder", init, encoder.logits, data, 200, 16)
    return task._replace(is_large=True)


def lora(rank: int = 8) -> Task:
    """The same encoder, frozen, with a low-rank term on each query and value matrix."""
    weights, (x, y) = jax.device_put(encoder.pretrained()), encoder.docstrings()

    def pair(key: Array) -> dict[str, Array]:
        down = jax.random.normal(key, (384, rank)) * 384**-0.5
        return {"down": down, "up": jnp.zeros((rank, 384))}

    def init(key: Array) -> Any:
        keys = jax.random.split(key, (len(weights["blocks"]), 2))
        pairs = [{"query": pair(query), "value": pair(value)} for query, value in keys]
        return {"pairs": pairs, "out": layers(key, [(384, len(encoder.PACKAGES))])[0]}

    def logits(params: Any, tokens: Array) -> Array:
        blocks = [dict(block) for block in weights["blocks"]]
        for block, pairs in zip(blocks, params["pairs"], strict=True):
            for name, adapter in pairs.items():
                adapted = block[name]["w"] + adapter["down"] @ adapter["up"]
                block[name] = block[name] | {"w": adapted}
        model = weights | {"blocks": blocks, "out": params["out"]}
        return encoder.logits(model, tokens)

    data = (x[512:], y[512:]), (x[:512], y[:512])
    return classifying("LoRA", init, logits, data, 200, 16)._replace(is_large=True)


def language_model() -> Task:
    """distilgpt2, with 82 million weights, goes on learning from the standard library."""
    weights = gpt2.pretrained()
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    train = gpt2.windows([path for i, path in enumerate(files) if i % 8], 2000)
    held_out = gpt2.windows(files[::8], 64)
    task = Task("distilgpt2", lambda key: weights, gpt2.loss, (train,), (held_out,), 80)
    return task._replace(batch_size=4, is_large=True)
