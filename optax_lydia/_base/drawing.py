"""What all pictures have in common. They never touch pyplot or its global state."""

from pathlib import Path
from typing import Any

from optax_lydia._base import files, text
from optax_lydia._base.extras import require

_COLORS, _LINE_STYLES = 10, ("-", "--", ":", "-.")


def line_style(index: int) -> dict[str, Any]:
    """Matplotlib's colours in turn, and then again with other dashes."""
    dashes, color = divmod(index, _COLORS)
    return {"color": f"C{color}", "linestyle": _LINE_STYLES[dashes % len(_LINE_STYLES)]}


def panels(rows: int, columns: int, width: float = 4.6) -> tuple[Any, Any]:
    """A figure, and its axes as a 2-D array."""
    figure = require("plot", "Drawing a picture").Figure(
        figsize=(width * columns, 3.7 * rows + 0.5), layout="constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.grid(alpha=0.25)
    return figure, axes


def legend(owner: Any, handles: list[Any], labels: list[str], **options: Any) -> None:
    """A legend that shows its labels as typed: no mathtext, none hidden for a `_`."""
    drawn = owner.legend(handles, ["label"] * len(handles), frameon=False, **options)
    for entry, label in zip(drawn.get_texts(), labels, strict=True):
        entry.set(text=text.printable(label), parse_math=False)


def save(figure: Any, path: files.PathLike, overwrite: bool) -> None:
    """Writes the format that the path's suffix names, or PNG."""
    with files.writing(path, overwrite) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
