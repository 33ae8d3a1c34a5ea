"""How much work a benchmark does: the presets, and the flags that override them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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

    def total_steps(self, runs: int) -> int:
        """Of a sweep. One that all devices run is as long on each of them."""
        return (_SHARED if runs in _SHARED.runs else self).sweep_steps

    def overridden(
        self,
        runs: Sequence[int] | None,
        sizes: Sequence[int] | None,
        batch_size: int | None,
        dtypes: Sequence[str] | None,
        repeats: int | None,
    ) -> "Settings":
        """The settings with the values of the flags that were given."""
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


# Every preset has these on every device, so that any two reports can be compared.
_SHARED = Settings(
    runs=(1024,),
    sweep_steps=2**15,
    sizes=(2**22,),
    trainings=(Training(Transformer.of_size(2**18), _ROWS),),
    fits=(64,),
    dtypes=("float32",),
    repeats=5,
)


def preset(name: str) -> Settings:
    """The named preset, for the kind and the memory of JAX's first device."""
    is_accelerator = platform.is_accelerator()
    settings = _quick_on_an_accelerator() if is_accelerator else _quick_on_a_cpu()
    if name == "quick":
        return settings
    if not is_accelerator:
        sizes = (2**16, 2**20, 2**24)
        settings = _extended(settings, sizes=sizes, trainings=_of_sizes(sizes))
    settings = _extended(settings, runs=(16, 256, 4096), fits=(1,))
    return settings._replace(dtypes=("float32", "bfloat16"), repeats=9)


def _quick_on_a_cpu() -> Settings:
    return _extended(_SHARED, runs=(16,), sizes=(2**16,))


def _quick_on_an_accelerator() -> Settings:
    """A large one runs all that a small one does, since the shared sizes fill neither."""
    settings = _extended(
        _SHARED._replace(sweep_steps=2**23),
        runs=(4096, 65536),
        sizes=(2**24,),
        trainings=_of_tokens(_MEDIUM, (2048, 8192)),
        fits=(4096,),
    )
    if limits.device_memory() < _LARGE_DEVICE:
        return settings
    trainings = _of_tokens(_GPT_2_SMALL, (8192, 65536))
    return _extended(settings, runs=(10**6,), sizes=(2**27,), trainings=trainings)


def _extended(settings: Settings, **more: Sequence[Any]) -> Settings:
    """The settings with more values in some fields, the smallest first."""
    fields: dict[str, Any] = {
        name: sorted({*getattr(settings, name), *values})
        for name, values in more.items()
    }
    return settings._replace(**fields)


def _of_tokens(model: Transformer, counts: Sequence[int]) -> list[Training]:
    return [Training(model, count // model.length) for count in counts]


def _of_sizes(sizes: Sequence[int]) -> list[Training]:
    return [Training(Transformer.of_size(size), _ROWS) for size in sizes]


def _distinct(counts: Sequence[int]) -> list[int]:
    return list(dict.fromkeys(counts))
