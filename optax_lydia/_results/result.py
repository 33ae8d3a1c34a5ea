"""What a sweep returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from optax_lydia._base.checks import check_number, unknown_name
from optax_lydia._base.files import PathLike
from optax_lydia._results import export, npz, plots, ranking, table
from optax_lydia._results.runs import Runs, last_values

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepResult(Runs):
    """The curves of a sweep, as NumPy arrays. It prints as a short table.

    A run is indexed by problem, method and step size, then by each grid argument, then
    by the seed if there are seeds.

    Attributes:
        loss: f(x_k) for each run and recorded step. For a problem with metrics that
            trains on minibatches or with a key, it is the mean loss of the steps since
            the last record. Every curve is NaN from the first record at which the run
            is not finite.
        gap: The loss minus `f_min`, at least 0. It is NaN if `f_min` is None.
        energy: The gap plus ‖x_k - x_{k-1}‖² / (2s), for every method.
        metrics: The curve of each metric at x_k. It is NaN for a problem without it.
        status: The `Status` of each run, as integers.
        steps: The recorded steps.
        step_sizes: The step sizes, in the order given.
        problems: The labels of the problems.
        methods: The labels of the methods.
        grid: The values of each further argument.
        seeds: The seeds, or None.
        f_min: The `f_min` of each problem, or NaN.
        first_gap: The gap of each problem at its start, as the median over the seeds.
        first_loss: The loss of each run at its start.
        last_gap: The gap of each run after all its steps.
        last_loss: Its loss, likewise.
        last_metrics: Its metrics, likewise.
        best_params: With `keep_params=True`, `best_params[problem][method]` is the last
            x_k of the best seed at the best settings, or None if no run can win. It is
            not saved with the rest.
        settings: `num_steps`, `tol`, `batch_size`, `schedule`, `lowest` and `highest`.
            `varied` has the grid arguments that each method takes, and `under_f_min`
            the lowest loss of each problem that fell under its `f_min`.
        versions: The versions of Python and the packages that ran the sweep.
        device: The devices that ran it.
    """

    def __repr__(self) -> str:
        return table.summary(self)

    def best(self, of: str = "step_size") -> np.ndarray:
        """The best step size, as a problem x method array.

        With `lowest` or `highest`, the best run has the best last value of that metric.
        Otherwise it is the first to stay under `tol`, and in a tie has the lowest last
        gap. Where the minimum is not known, it has the lowest last loss. With seeds
        their median counts, and none may diverge or score NaN. The entry is NaN where
        no run can win.

        Args:
            of: What to report of the best run: "step_size", a grid argument, "steps"
                (to `tol`, infinite if never), "last_gap", or the last value of "loss"
                or of a metric.
        """
        lasts = last_values(self)
        lasts |= {"last_gap": lasts.pop("gap"), "last_loss": lasts["loss"]}
        known = ["step_size", *self.grid, "steps", *lasts]
        if of not in known:
            raise unknown_name("quantity", of, known)
        is_text = of in self.grid and self.grid[of].dtype.kind == "U"
        values = np.full(self.status.shape[:2], np.nan, object if is_text else float)
        for i, j in np.ndindex(values.shape):
            best = ranking.best(self, i, j)
            if best and of in lasts and of not in self.grid:
                values[i, j] = np.median(lasts[of][best.where])
            elif best:
                values[i, j] = {"steps": best.steps, **best.settings}.get(of, np.nan)
        return values

    def rates(self, of: str = "energy", decades: float = 1.0) -> np.ndarray:
        """The fitted exponent of each run: -2 means that the curve falls like 1/k².

        Records at zero or at the rounding floor are left out, and the fit covers the
        last steps before those. A run that diverged, or has fewer than three records
        to fit, gives NaN. Under linear convergence the slope has no limit.

        Args:
            of: "energy" or "gap". The gap may oscillate, which makes its fit noisy.
            decades: How many factors of ten in the step count to fit.
        """
        if of not in ("energy", "gap"):
            raise unknown_name("curve", of, ("energy", "gap"))
        check_number("decades", decades, least=0, strict=True)
        return ranking.rates(self, getattr(self, of), decades)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes an `.npz` file atomically. An existing one needs `overwrite=True`."""
        npz.save(self, path, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "SweepResult":
        """Reads a file that `save` or the command wrote. It never unpickles."""
        return npz.load(cls, path)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes one row for each run and recorded step."""
        export.to_csv(self, path, overwrite)

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays with labelled axes. Needs the `xarray` extra."""
        return export.to_xarray(self)

    def plot(
        self, path: PathLike | None = None, *, overwrite: bool = False
    ) -> "Figure":
        """Draws each problem, and saves the picture if there is a path.

        It shows the curves of each method's best run, and the value that ranks the
        runs against the step size. Needs the `plot` extra.
        """
        return plots.plot(self, path, overwrite)
