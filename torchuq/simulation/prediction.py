"""What a model learned from runs predicts, and how well."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchuq._core.arrays import as_fraction, to_numpy
from torchuq._core.errors import InputError
from torchuq._core.figures import BLUE, GREY, INK, literal, new_figure
from torchuq._core.result import Result, plain
from torchuq.simulation.field_figures import comparison_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 4  # More outputs than this share one parity plot.
MOST_SEPARATE_OUTPUTS = 16  # More outputs than this are taken for a field, and their Q² is pooled.
_MOST_DRAWN = 1500  # More points than this would only blacken a plot.
_NORMAL_95 = NormalDist().inv_cdf(0.975)
_ROUND_OFF = 8 * torch.finfo(torch.float64).eps  # A few roundings, relative to an output's size.


class Prediction(Result):
    """A surrogate's answer at some points. Both fields have the shape of its training outputs, `(n, ...)`.

    Attributes:
        mean: the predicted outputs.
        std: the standard deviation of the difference to be expected from a real run there.
    """

    mean: Tensor
    std: Tensor

    def interval(self, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval of a normal distribution with this mean and std.

        Args:
            confidence: the probability that it holds.

        Returns:
            Its lower and upper ends, each in the shape of `mean`.
        """
        half = NormalDist().inv_cdf(0.5 + as_fraction(confidence, "confidence") / 2) * self.std
        return self.mean - half, self.mean + half

    def plot(self) -> "Figure":
        """Draw the first output.

        Returns:
            A figure of its prediction at each point, with the 95% interval.
        """
        figure, (panel,) = new_figure()
        mean = to_numpy(_as_table(self.mean)[:, 0])
        std = to_numpy(_as_table(self.std)[:, 0])
        panel.errorbar(range(len(mean)), mean, _NORMAL_95 * std, fmt=".", color=BLUE, ecolor=GREY)
        panel.set(xlabel="Point", ylabel="Prediction and 95% interval")
        return figure

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, std={self.std})"


class Score(Result):
    """Predictions beside real runs that the surrogate was not fitted on.

    Attributes:
        q2: 1 less the squared error over the outputs' variance; with several outputs, the mean over those that vary.
            Over 16 outputs are taken for a field and pooled, since a nearly constant cell would swamp that mean.
        rmse: the root of the mean squared error, over all outputs.
        coverage: the fraction of the real values that lie in their 95% intervals.
        rows: how many runs were compared.
        q2_by_output: each output's Q², `(m,)`, NaN for one that never varies.
        observed: the real outputs.
        predicted: the predictions of them.
        output_names: the outputs' names, if they have any.
    """

    q2: float
    rmse: float
    coverage: float
    rows: int
    q2_by_output: Tensor
    observed: Tensor
    predicted: Prediction
    output_names: tuple[str, ...] | None = None

    def summary(self) -> dict[str, Any]:
        """The result as plain JSON values.

        Returns:
            The scores, without the rows that they come from.
        """
        by_output = () if self.observed.ndim > 2 else ("q2_by_output",)  # That of an image is too long to list.
        return plain({key: getattr(self, key) for key in ("q2", "rmse", "coverage", "rows", *by_output)})

    def plot(self) -> "Figure":
        """Draw the predictions against the real runs.

        Returns:
            Parity plots with 95% intervals: one an output, or one of all outputs when there are many.
        """
        tables = [_as_table(values) for values in (self.observed, self.predicted.mean, self.predicted.std)]
        names = self._labels()
        scores = self.q2_by_output.tolist()
        if len(names) > _MOST_PANELS:
            tables = [table.reshape(-1, 1) for table in tables]
            names = [f"All {len(names)} outputs"]
            scores = [self.q2]
        stride = math.ceil(len(tables[0]) / _MOST_DRAWN)
        figure, panels = new_figure(min(len(names), 2), math.ceil(len(names) / 2))
        for column, (panel, name, q2) in enumerate(zip(panels, names, scores, strict=False)):
            real, mean, std = (to_numpy(table[::stride, column]) for table in tables)
            panel.axline((real[0], real[0]), slope=1, color=INK, linewidth=0.8)
            panel.errorbar(real, mean, _NORMAL_95 * std, fmt=".", color=BLUE, ecolor=GREY, elinewidth=0.6, markersize=4)
            panel.set(xlabel="Real run", ylabel="Prediction and 95% interval", title=f"{literal(name)}: Q² {q2:.6g}")
        for panel in panels[len(names) :]:
            panel.set_visible(False)
        return figure

    @property
    def is_field(self) -> bool:
        """Whether a run's outputs are taken for one curve or image."""
        return len(self.q2_by_output) > MOST_SEPARATE_OUTPUTS or self.observed.squeeze().ndim > 2

    def field_figure(self) -> "Figure":
        """Draw the truth, the prediction, the error and the std of outputs that are a field.

        Returns:
            A figure of the run with the median RMS error, and of the one with the largest.
        """
        if not self.is_field:
            raise InputError(f"{len(self.q2_by_output)} outputs make no field: use plot")
        order = _as_table(self.predicted.mean - self.observed).square().mean(1).argsort().tolist()
        rows = {"Median error": order[len(order) // 2], "Largest error": order[-1]}
        fields = (self.observed, self.predicted.mean, self.predicted.std)
        return comparison_figure({title: [values[row] for values in fields] for title, row in rows.items()})

    def _labels(self) -> list[str]:
        count = len(self.q2_by_output)
        if self.output_names is not None and len(self.output_names) == count:
            return list(self.output_names)
        return ["Output"] if count == 1 else [f"Output {index + 1}" for index in range(count)]

    def _headline(self) -> dict[str, Any]:
        return {
            "Held-out Q²": round(self.q2, 6) if self.q2 > 0.999 else self.q2,  # Four digits would show a plain 1.
            "Held-out RMS error": self.rmse,
            "Fraction inside 95% intervals": self.coverage,
            "Held-out rows": self.rows,
        }

    def _figures(self) -> dict[str, "Figure"]:
        figures = {"Held-out runs against their predictions": self.plot()}
        if self.is_field:
            figures["The typical and the worst of the held-out fields"] = self.field_figure()
        return figures


def compare(predicted: Prediction, observed: Tensor, output_names: Sequence[str] | None = None) -> Score:
    """Score predictions against the real outputs."""
    if len(observed) != len(predicted.mean) or observed.numel() != predicted.mean.numel() or not len(observed):
        raise InputError(f"y must have shape {tuple(predicted.mean.shape)}, got {tuple(observed.shape)}")
    predicted = Prediction(mean=predicted.mean.detach(), std=predicted.std.detach())
    real = _as_table(observed.detach())
    errors = _as_table(predicted.mean) - real
    squared_error = errors.square().mean(0)
    variance = real.var(0, correction=0)
    round_off = _ROUND_OFF * real.abs().amax(0)
    q2 = torch.where(variance > round_off.square(), 1 - squared_error / variance, math.nan)
    is_field = len(q2) > MOST_SEPARATE_OUTPUTS
    overall_q2 = 1 - squared_error.sum() / variance.sum() if is_field else q2.nanmean()
    is_covered = errors.abs() <= _NORMAL_95 * _as_table(predicted.std) + round_off
    return Score(
        q2=float(overall_q2),
        rmse=float(squared_error.mean().sqrt()),
        coverage=float(is_covered.double().mean()),
        rows=len(real),
        q2_by_output=q2,
        observed=observed.detach().reshape(predicted.mean.shape),
        predicted=predicted,
        output_names=None if output_names is None else tuple(output_names),
    )


def _as_table(values: Tensor) -> Tensor:
    """`(n, m)`, whatever the shape of one row."""
    return values.reshape(len(values), -1)
