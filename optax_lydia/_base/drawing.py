"""What all pictures have in common. They never touch pyplot or its global state."""

from pathlib import Path
from typing import Any

from optax_lydia._base import files, text
from optax_lydia._base.extras import require

_COLORS, _LINE_STYLES = 10, ("-", "--", ":", "-.")
# In inches: left of a panel, right of it, below and above it, and a row of a legend.
_MARGINS, _LEGEND_ROW = (1.05, 0.15, 0.55, 0.35), 0.22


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


def fix_layout(figure: Any, shape: tuple[int, int], legend_rows: int) -> None:
    """Makes a figure of many panels quick to draw: no label is measured to place it."""
    (rows, columns), (width, height) = shape, figure.get_size_inches()
    left, right, below, above = _MARGINS
    legend = _LEGEND_ROW * (legend_rows + 0.5)
    panel_width = width / columns - left - right
    panel_height = (height - legend) / rows - below - above
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=below / height,
        top=1 - (above + legend) / height,
        wspace=(left + right) / panel_width,
        hspace=(below + above) / panel_height,
    )
    for panel in figure.axes:
        panel.set_title(panel.get_title(), y=1, fontsize=panel.title.get_fontsize())
        panel.xaxis.set_label_coords(0.5, -0.55 * below / panel_height)
        panel.yaxis.set_label_coords(-0.75 * left / panel_width, 0.5)
        for axis in (panel.xaxis, panel.yaxis):
            # Minor ticks are most of the work, and only a short axis needs their labels.
            low, high = axis.get_view_interval()
            if axis.get_scale() != "linear" and high > 30 * low:
                axis.set_ticks([], minor=True)


def legend(owner: Any, handles: list[Any], labels: list[str], **options: Any) -> None:
    """A legend that shows its labels as typed: no mathtext, none hidden for a `_`."""
    drawn = owner.legend(handles, ["label"] * len(handles), frameon=False, **options)
    for entry, label in zip(drawn.get_texts(), labels, strict=True):
        entry.set(text=text.printable(label), parse_math=False)


def save(figure: Any, path: files.PathLike, overwrite: bool) -> None:
    """Writes the format that the path's suffix names, or PNG."""
    with files.writing(path, overwrite) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)
