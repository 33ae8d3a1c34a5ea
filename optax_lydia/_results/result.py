"""What a sweep returns."""

import dataclasses
from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import TYPE_CHECKING, Literal

import numpy as np

from optax_lydia._base.checks import check_number, unknown_name
from optax_lydia._base.files import PathLike
from optax_lydia._results import (
    export,
    merging,
    npz,
    plots,
    profile,
    rates,
    rescoring,
    selecting,
    summary,
    table,
)
from optax_lydia._results.runs import Runs, metric_curves
from optax_lydia._results.standings import Standings

if TYPE_CHECKING:
    import pandas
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
            is not finite, and after it is pruned.
        gap: The loss minus `f_min`, at least 0. It is NaN if `f_min` is None.
        energy: The gap plus ‖x_k - x_{k-1}‖² / (2s), for every method with a step size.
        metrics: The curve of each metric at x_k, and of each watched value. It is NaN for
            a problem or a method without it.
        evaluations: How often the method has evaluated the loss, with or without its
            gradient, up to each record. Those of line searches count, and those for the
            records do not. It is NaN where they are not known.
        status: The `Status` of each run, as integers.
        steps: The recorded steps.
        step_sizes: The step sizes, in the order given, or NaN for None.
        problems: The labels of the problems.
        methods: The labels of the methods.
        grid: The values of each further argument.
        sampled: The values of each `Range` and `Choice`, along the axis of the step
            sizes. Those of the step size are under "step_size".
        choices: For static values, batch sizes, choices and integer ranges, the entries
            of `grid` or `sampled` as the objects that were given. A file keeps Python's
            literals, and of other objects the name.
        seeds: The seeds, or None.
        f_min: The `f_min` of each problem, or NaN.
        first_gap: The gap of each problem at its start, as the median over the seeds.
        first_loss: The loss of each run at its start.
        last_gap: The gap of each run after all its steps.
        last_loss: Its loss, likewise.
        last_metrics: Its metrics, likewise.
        last_evaluations: Its evaluations, likewise.
        best_params: With `keep_params=True`, `best_params[problem][method]` is x_k of
            the best seed at the best settings, or None if no run can win. It is also
            None if `rescore`, `select` or `merge` has made another run the winner. With a
            state it is the pair. A file keeps arrays, dicts, lists and tuples as they are. Any
            other node, such as a NamedTuple, is loaded as an `OrderedDict` of its fields.
        settings: `num_steps`, `tol`, `batch_size`, `schedule`, `lowest`, `highest`,
            `prune` and `early_stopping`. `schedule_factors` samples a schedule that has no
            name. `ranges` has the low, high and log of each `Range`.
            `varied` has the grid arguments that each method takes, and `hyperparameters`
            those that each problem takes. `without_step_size` has the methods that
            take none. `under_f_min` has the lowest loss of each problem that fell under
            its `f_min`, and `best_found` that of each problem whose costs are counted
            against it. `noisy` lists the problems with minibatches or a key, and `eps` has
            the rounding of each loss that is narrower than the curves. `crossing` and
            `target` are those of `rescore`. `best_trial` is the index of a study's best
            trial, if this call ran it. That trial wins a tie.
        versions: The versions of Python and the packages that ran the sweep.
        device: The devices that ran it.
        dtype: The precision that it ran in.
    """

    def __repr__(self) -> str:
        return table.printed(Standings(self))

    def summary(self) -> dict[str, dict[str, float]]:
        """Compares the methods across problems and seeds: by method, then by figure.

        An instance is a problem with one seed. On each problem a method runs with its
        best settings, as `best` finds them.

        - "solved": the instances on which it reached `tol`, or the target.
        - "wins": those on which it ranks first, ties included. Where the steps to `tol`
          rank the runs, equal steps are a tie, and the last gap counts if none converged.
        - "steps", "evaluations": the geometric mean of its cost to `tol` over the least
          of any method, on the instances that all methods solved. NaN if there is none.
        - "step_size": the one step size that solves the most instances, and among those
          has the least geometric mean of the steps. Its other settings may differ by
          problem. NaN if none solves any, or if the method has no step size.
        """
        return summary.figures(Standings(self))

    def best(self, of: str = "step_size") -> np.ndarray:
        """The best step size, as a problem x method array.

        With `lowest` or `highest`, the best run has the best last value of that metric.
        Otherwise it is the first to stay under `tol`, and in a tie has the lowest last
        gap. Without a true `f_min`, gaps are measured from the best loss that any run has
        found, and a noisy loss is ranked by its last value. With seeds
        their median counts, and none may diverge or score NaN. If one does at every
        setting, that with the most converged seeds is best. A pruned run cannot win.
        Under `early_stopping`, each run's best record takes the place of its last. The
        entry is NaN where no run can win, or where the method has no such setting.

        Args:
            of: What to report of the best run: "step_size", a grid argument or a sampled
                one, "steps" (to `tol`, infinite if never), "last_gap", "last_loss", or
                "loss", a metric or the "step" of the record that it is judged by.
                The values in `choices` come as they were given, in an array of objects.
        """
        lasts = {"last_gap": self.last_gap, "last_loss": self.last_loss}
        varied = list(dict.fromkeys(["step_size", *self.grid, *self.sampled]))
        known = [*varied, "steps", "step", "loss", *metric_curves(self), *lasts]
        if of not in known:
            raise unknown_name("quantity", of, known)
        is_text = of in self.grid and self.grid[of].dtype.kind == "U"
        is_given = any(type(value) is not float for value in self.choices.get(of, ()))
        dtype = object if is_text or is_given else float
        values = np.full(self.status.shape[:2], np.nan, dtype)
        standings = Standings(self)
        for (i, j), best in standings.best.items():
            if best is None:
                continue
            if of in (*varied, "steps"):
                values[i, j] = {"steps": best.steps, **best.settings}.get(of, np.nan)
            elif of in lasts:
                values[i, j] = np.median(lasts[of][best.where])
            else:
                values[i, j] = np.median(
                    standings.runs[i, j].judged[of][best.where[2:]]
                )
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
        return rates.fit(self, getattr(self, of), decades)

    def rescore(
        self,
        *,
        tol: float | EllipsisType = ...,
        f_min: float | Mapping[str, float | None] | EllipsisType | None = ...,
        crossing: Literal["last", "first"] | EllipsisType = ...,
        lowest: str | EllipsisType | None = ...,
        highest: str | EllipsisType | None = ...,
        target: float | EllipsisType | None = ...,
    ) -> "SweepResult":
        """Returns the same runs, judged by other rules. Nothing runs again.

        An argument that is left out stays as it was. Runs that were pruned stay pruned,
        and a method that was given `f_min`, as `lydia` is, keeps the steps that it took.

        Args:
            tol: As in `sweep`.
            f_min: A number or None for all problems, or a mapping from some problems'
                labels to those. With None, costs are counted against the best found loss.
            crossing: "last" counts the cost up to the record from which a run stays under
                `tol`. "first" counts it up to the first record under `tol`, as the profiles
                of Dolan and Moré and of Moré and Wild do.
            lowest: As in `sweep`. It replaces an earlier `highest`.
            highest: Likewise.
            target: A value of the metric that `lowest` or `highest` names. Reaching it
                takes the place of reaching `tol` in the costs, the ranking, the summary and
                the profiles.

        Examples:
            >>> from optax_lydia import sweep
            >>> result = sweep("quadratic", [0.01, 0.05], methods="gd", num_steps=150)
            >>> float(result.rescore(tol=0.01).best("steps")[0, 0])
            7.0
        """
        given: dict[str, object] = {"tol": tol, "f_min": f_min, "crossing": crossing}
        given |= {"lowest": lowest, "highest": highest, "target": target}
        changes = {name: value for name, value in given.items() if value is not ...}
        return rescoring.rescored(self, changes)

    def select(
        self,
        *,
        problems: Iterable[str] | None = None,
        methods: Iterable[str] | None = None,
    ) -> "SweepResult":
        """Returns what a sweep of only these problems and methods would have given.

        Args:
            problems: Labels, in the order that the new result is to have. None keeps all.
            methods: Likewise. The best found loss is then that of these methods.
        """
        return selecting.selected(self, problems, methods)

    def merge(self, *others: "SweepResult") -> "SweepResult":
        """Returns what one sweep of all these results' runs would have given.

        Each of the others must differ from those before it along one axis: the problems,
        the methods, the step sizes or the seeds. A result whose methods take no step size
        fits any step sizes, and one without a grid fits a grid of other methods' arguments.
        The results may come from different days and machines. Methods are known only by
        their labels, and so are problems when seeds are joined.

        Raises:
            ValueError: If the results differ in their settings or in a problem's first
                loss, if both hold the same run, or if pruning or a study would have judged
                their runs together.
        """
        return merging.merged(self, others)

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

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each run, with its settings, status, last step and scores.

        The scores are those of the record that the run is judged by. `steps_to_tol` and
        `evaluations_to_tol` are infinite if it did not reach `tol` or the target, and NaN
        where the problem has no reference. A setting that a method does not take is empty,
        and adds no rows. Needs the `pandas` extra.
        """
        return export.to_dataframe(self)

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays with labelled axes. Needs the `xarray` extra."""
        return export.to_xarray(self)

    def plot(
        self, path: PathLike | None = None, *, overwrite: bool = False
    ) -> "Figure":
        """Draws each problem, and saves the picture if there is a path.

        It shows the curves of each method's best run, and the value that ranks the
        runs against the step size and against each other argument that was varied.

        More than twelve problems, or more than the printed table has room for, are drawn
        together: the median relative gap, the share that each step size solves, and the
        performance profile. Needs the `plot` extra.
        """
        return plots.plot(Standings(self), path, overwrite)

    def plot_profile(
        self,
        path: PathLike | None = None,
        cost: str = "steps",
        *,
        kind: Literal["performance", "data"] = "performance",
        overwrite: bool = False,
    ) -> "Figure":
        """Draws the share of the instances that each method solves, against the cost.

        Each method runs at its best settings. An instance is a problem with one seed. Noisy
        problems without a known minimum are left out. Needs the `plot` extra.

        Args:
            path: Where to save the picture, if anywhere.
            cost: "steps", or "evaluations" of the loss, which is fair to line searches.
            kind: "performance" draws Dolan and Moré's profile, whose cost is a multiple of
                the least that any method needs. "data" draws Moré and Wild's, whose cost is
                the budget itself.
            overwrite: Whether to replace a file.
        """
        return profile.plot(Standings(self), path, cost, kind, overwrite)
