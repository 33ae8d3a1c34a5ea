"""How much work a benchmark does: the presets, and the flags that override them."""

from collections.abc import Sequence
from typing import NamedTuple

from optax_lydia._base import limits, platform
from optax_lydia._bench.transformer import Transformer

PRESETS = ("quick", "full")
_LARGE_DEVICE = 33 * 2**30  # bytes, in which GPT-2 small trains with four optimizers
_GPT_2_SMALL = Transformer(width=768, depth=12, length=1024, vocabulary=50257, heads=12)
_MEDIUM = Transformer(width=512, depth=6, length=256, vocabulary=8192, heads=8)
_ROWS = 8  # in a batch of the models that are chosen by their size


class Training(NamedTuple):
    """A model, and the rows of tokens in one of its steps."""

    model: Transformer
    rows: int


class Settings(NamedTuple):
    """The sizes of each kind of work."""

    runs: Sequence[int]  # in a sweep
    sweep_steps: int  # of all a sweep's runs together, as far as their number allows
    sizes: Sequence[int]  # of the leaf that is updated
    trainings: Sequence[Training]
    fits: Sequence[int]  # in a batch
    dtypes: Sequence[str]  # of updates and training
    repeats: int

    def overridden(
        self,
        runs: Sequence[int] | None,
        sizes: Sequence[int] | None,
        batch_size: int | None,
        dtypes: Sequence[str] | None,
        repeats: int | None,
    ) -> "Settings":
        """With the values of those flags that were given."""
        trainings = self.trainings if sizes is None else _of_sizes(sizes)
        if batch_size is not None:
            trainings = [Training(model, batch_size) for model, _ in trainings]
        return self._replace(
            runs=_distinct(runs or self.runs),
            sizes=_distinct(sizes or self.sizes),
            trainings=list(dict.fromkeys(trainings)),
            dtypes=list(dict.fromkeys(dtypes or self.dtypes)),
            repeats=repeats or self.repeats,
        )


def preset(name: str) -> Settings:
    """For the kind and the memory of JAX's first device."""
    quick = (
        _quick_on_an_accelerator() if platform.is_accelerator() else _quick_on_a_cpu()
    )
    if name == "quick":
        return quick
    if not platform.is_accelerator():
        sizes = (2**16, 2**20, 2**24)
        quick = quick._replace(sizes=sizes, trainings=_of_sizes(sizes))
    return quick._replace(
        runs=sorted({16, 256, 4096, *quick.runs}),
        fits=sorted({1, *quick.fits}),
        dtypes=("float32", "bfloat16"),
        repeats=9,
    )


def _quick_on_a_cpu() -> Settings:
    return Settings(
        runs=(16, 1024),
        sweep_steps=2**15,
        sizes=(2**16, 2**22),
        trainings=_of_sizes([2**18]),
        fits=(64,),
        dtypes=("float32",),
        repeats=5,
    )


def _quick_on_an_accelerator() -> Settings:
    is_large = limits.device_memory() >= _LARGE_DEVICE
    model = _GPT_2_SMALL if is_large else _MEDIUM
    tokens = (8192, 65536) if is_large else (2048, 8192)
    return Settings(
        runs=(4096, 10**6 if is_large else 65536),
        sweep_steps=2**23,
        sizes=(2**20, 2**27 if is_large else 2**24),
        trainings=[Training(model, count // model.length) for count in tokens],
        fits=(64, 4096),
        dtypes=("float32",),
        repeats=5,
    )


def _of_sizes(sizes: Sequence[int]) -> list[Training]:
    return [Training(Transformer.of_size(size), _ROWS) for size in sizes]


def _distinct(counts: Sequence[int]) -> list[int]:
    return list(dict.fromkeys(counts))
