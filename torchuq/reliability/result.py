"""What every reliability method returns, and the record of its estimates on the way there."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from scipy.special import ndtri
from torch import Tensor

from torchuq._core.errors import warn_unconverged
from torchuq._core.figures import new_figure
from torchuq._core.result import Result
from torchuq._core.tracking import log_scalars
from torchuq._core.uncertainty import SOURCE_WORDS
from torchuq._core.writing import Estimate
from torchuq.reliability.plots import LearnedBoundary, draw_boundary, draw_history, draw_importance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_APPROXIMATE_DIGITS = 2  # Of a probability that has no interval. FORM and its kin are seldom better.
_MOST_LISTED = 12  # The inputs, and a third as many design points, that a table has room for.


class Reliability(Result):
    """A probability of failure.

    Attributes:
        method: what produced it.
        probability: the estimate. NaN when an approximation has nothing to build on.
        beta: the reliability index, -Φ⁻¹(probability). For `form` it is the signed distance to the nearest design
            point, which differs when there are several.
        interval: where the probability lies with the stated `confidence`. It covers every source in
            `error_sources`. An approximation with none of those has no interval.
        error_sources: each source's fraction of the error: "sampling", a "surrogate" or emulator, "inputs" that were
            fitted to samples, and a "model" that was corrected by tests. They are the squares of how far each alone
            raises the interval's upper end, in units of the reliability index, and sum to 1.
        confidence: that of the interval.
        cov: the coefficient of variation that is due to sampling.
        calls: the points at which the model was evaluated.
        failed_runs: how many of those gave no answer. `failures` is the same number.
        converged: whether the method met its own test. If not, `message` says what to change.
        message: how the run ended, or what was chosen.
        importance: each input's importance factor, by name. The factors sum to 1.
        design_points: the locally most likely points of failure, `(k, d)`, in physical units, the nearest first.
        design_betas: their signed distances from the origin of standard normal space, `(k,)`.
        sensitivities: the derivative of the probability in each input's parameters, as `["E"]["mean"]`.
        details: what is particular to the method, such as the curvatures or the levels.
        history: the calls, the estimate and the two ends of its interval at each step, `(steps, 4)`.
        x: the points that an active method learned from, `(n, d)`.
        y: the chosen outputs there, `(n,)` or `(n, m)`.
    """

    method: str
    probability: float
    beta: float
    interval: tuple[float, float] | None = None
    confidence: float | None = None
    cov: float | None = None
    calls: int
    failed_runs: int = 0
    converged: bool
    message: str = ""
    importance: dict[str, float] | None = None
    design_points: Tensor | None = None
    design_betas: Tensor | None = None
    sensitivities: dict[str, dict[str, float]] | None = None
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    history: Tensor
    x: Tensor | None = None
    y: Tensor | None = None
    _plane: LearnedBoundary | None = None
    error_sources: dict[str, float] | None = None
    _widths: dict[str, float] = dataclasses.field(default_factory=dict)  # As in `ErrorBudget`.
    _input_widths: dict[str, float] = dataclasses.field(default_factory=dict)
    _medians: dict[str, float] = dataclasses.field(default_factory=dict)  # By each input's name and unit.
    _doubts: list[str] = dataclasses.field(default_factory=list)  # What it rests on that no interval covers.
    _failing: tuple[Tensor, Tensor] | None = None  # Weighted points of normal space, until the errors are passed on.

    @property
    def failures(self) -> int:
        """The runs that gave no answer: `failed_runs`, by the name that a `Simulator` gives them."""
        return self.failed_runs

    def summary(self) -> dict[str, Any]:
        """The estimate and what qualifies it.

        Returns:
            The attributes as plain JSON values, without the runs and the history.
        """
        return {key: value for key, value in super().summary().items() if key not in ("history", "x", "y")}

    def plot(self) -> "Figure":
        """Draw the estimate against the runs.

        Returns:
            A figure whose second panel has the learned boundary in two dimensions, or else the importance factors.
        """
        figure, panels = new_figure(2 if self._plane or self.importance else 1)
        draw_history(panels[0], self.history, self.probability, self.converged, self.confidence, self.interval)
        if self._plane:
            draw_boundary(panels[1], self._plane)
        elif self.importance:
            draw_importance(panels[1], self.importance)
        return figure

    def _headline(self) -> dict[str, Any]:
        shown: dict[str, Any] = {"Failure probability": float(f"{self.probability:.{_APPROXIMATE_DIGITS}g}")}
        if self.interval is not None and self.confidence is not None:
            estimate = Estimate(self.probability, self.interval)
            shown = {"Failure probability": estimate, f"{100 * self.confidence:g}% interval": estimate.ends}
        shown["Reliability index β"] = round(self.beta, 2)
        if len(self.error_sources or ()) > 1:
            source, fraction = next(iter((self.error_sources or {}).items()))
            shown["Largest error"] = f"{SOURCE_WORDS[source]}, {fraction:.0%}"
        shown["Model runs"] = self.calls
        shown["Converged"] = self.converged
        if self.design_betas is not None and len(self.design_betas) > 1:
            shown["Design points"] = len(self.design_betas)
        if self.failed_runs:
            shown["Failed runs"] = self.failed_runs
        return shown

    def _tables(self) -> dict[str, list[list[Any]]]:
        if self.design_points is None or not self._medians:
            return {}
        points = self.design_points[: _MOST_LISTED // 3].T.tolist()
        factors = list((self.importance or {}).values()) or [math.nan] * len(points)
        titles = ["Design point"] if len(points[0]) == 1 else [f"Design point {k + 1}" for k in range(len(points[0]))]
        rows = [
            [label, median, *values, f"{factor:.0%}"]
            for (label, median), values, factor in zip(self._medians.items(), points, factors, strict=True)
        ]
        order = sorted(range(len(rows)), key=lambda row: -factors[row])[:_MOST_LISTED]
        caption = "The most likely point of failure"
        if len(order) < len(rows):
            caption += f", in the {len(order)} most important of {len(rows)} inputs"
        return {caption: [["Input", "Median", *titles, "Importance"], *(rows[row] for row in order)]}

    def _figures(self) -> dict[str, "Figure"]:
        caption = self.message[:1].upper() + self.message[1:]
        figures = {caption or "The estimate as runs were added": self.plot()}
        if self._plane is not None and self.importance:  # The boundary has taken their place in the first figure.
            figure, (panel,) = new_figure(height=min(1.2 + 0.4 * len(self.importance), 3.8))
            draw_importance(panel, self.importance)
            figures["How much each input contributes to failure"] = figure
        return figures

    def __repr__(self) -> str:
        interval = "" if self.interval is None else f", interval=({self.interval[0]:.4g}, {self.interval[1]:.4g})"
        return (
            f"Reliability(method={self.method!r}, probability={self.probability:.6g}{interval}, beta={self.beta:.5g}, "
            f"calls={self.calls}, converged={self.converged})"
        )


class Step(NamedTuple):
    """One row of a history: the estimate and its interval after so many runs."""

    calls: int
    probability: float
    lower: float
    upper: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.lower, self.upper


class History:
    """The estimate as an analysis goes, which is also sent to TensorBoard."""

    def __init__(self, method: str, device: torch.device) -> None:
        self.method = method
        self.device = device
        self.steps: list[Step] = []

    def add(self, calls: int, probability: float, interval: tuple[float, float] = (math.nan, math.nan)) -> None:
        """Record the estimate after `calls` runs."""
        step = Step(calls, probability, *interval)
        self.steps.append(step)
        scalars = {"probability": probability, "lower": step.lower, "upper": step.upper}
        log_scalars({f"{self.method}/{name}": value for name, value in scalars.items() if math.isfinite(value)}, calls)

    def revise(self, probability: float, interval: tuple[float, float]) -> None:
        """Replace the latest estimate, if there is one, by a better one from the same runs."""
        if self.steps:
            self.steps[-1] = Step(self.steps[-1].calls, probability, *interval)

    def conclude(self, probability: float, problem: str | None, **fields: Any) -> Reliability:
        """The result, with these further `fields`. A `problem` makes it unconverged, and is its message and warning."""
        if problem:
            warn_unconverged(f"{self.method}: {problem}")
            fields["message"] = problem
        fields.setdefault("beta", -float(ndtri(probability)))
        table = torch.tensor(self.steps, dtype=torch.float64, device=self.device).reshape(-1, 4)
        return Reliability(method=self.method, probability=probability, converged=not problem, history=table, **fields)


def after_earlier_calls(history: Tensor, calls: int) -> Tensor:
    """A result's history, for an analysis that had already made `calls` runs when that one began."""
    return history + history.new_tensor([calls, 0, 0, 0])
