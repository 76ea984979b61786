"""Weights on old runs, and what can be read from them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_outputs, as_vector
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.errors import InputError
from torchuq._core.names import Output, output_labels, select_outputs
from torchuq._core.result import Result
from torchuq.distributions import Empirical, Marginal
from torchuq.reweighting.estimates import Statistics, weighted_statistics
from torchuq.reweighting.overlay import overlay
from torchuq.reweighting.problem import Problem
from torchuq.reweighting.trend import Trend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 9


class Reweighting(Result):
    """Weights under which old runs stand for a new input distribution.

    Attributes:
        weights: one for each run, `(n,)`, non-negative, with a sum of 1.
        effective_size: 1 / Σw², the number of equally weighted runs that would say as much about a rough output.
        uncovered: the fraction of the target that lies beyond the runs' range or in a hole among them.
        mismatch: the largest KS distance left between the weighted runs and the target, along the inputs and some
            random directions.
        suggested: points from the uncovered part of the target, where new runs would help most, `(k, d)`.
        method: how the weights were found.
        converged: whether that method's iteration did.
        names: the inputs' names, in the column order of `suggested`.
    """

    weights: Tensor
    effective_size: float
    uncovered: float
    mismatch: float
    suggested: Tensor
    method: str
    converged: bool
    names: list[str]
    # The fields of the `Problem`, under the names that saved files have. `_shares` are the target's weights.
    _runs: Tensor
    _target: Tensor
    _shares: Tensor
    _target_size: float | None

    @outside_inference_mode
    def distribution(self, y: ArrayLike, *, output: Output = None) -> Empirical:
        """The distribution of an output under the target.

        Args:
            y: the old runs' outputs in the order of the runs: `(n,)`, `(n, m)`, a frame or a dict of columns.
            output: the name or the position of the one to take, if there are several.

        Returns:
            Its old values, with these weights.
        """
        return Empirical(self._one_output(y, output), self.weights)

    @outside_inference_mode
    def statistics(
        self,
        y: ArrayLike,
        *,
        thresholds: ArrayLike = (),
        levels: ArrayLike = (0.05, 0.5, 0.95),
        reference: Marginal | ArrayLike | None = None,
        output: Output = None,
    ) -> Statistics:
        """The mean, spread, probabilities and quantiles of an output under the target.

        Args:
            y: the old runs' outputs in the order of the runs: `(n,)`, `(n, m)`, a frame or a dict of columns.
            thresholds: the values t for which to give P(output <= t).
            levels: the probabilities at which to give quantiles.
            reference: a distribution, or samples `(k,)`, to compare with.
            output: the name or the position of the one to take, if there are several.

        Returns:
            Each of those, with its estimated standard error.
        """
        values = self._one_output(y, output)
        return weighted_statistics(values, self.weights, self._trend, self._target_size, thresholds, levels, reference)

    def summary(self) -> dict[str, Any]:
        """The diagnostics and the suggested runs as plain JSON values, without the weights."""
        return {key: value for key, value in super().summary().items() if key != "weights"}

    def plot(self) -> "Figure":
        """A figure of each input's CDF in the old runs, under the weights and in the target, for the first nine."""
        curves = {
            name: (Empirical(old), Empirical(old, self.weights), Empirical(new, self._shares))
            for name, old, new in zip(self.names[:_MOST_PANELS], self._runs.T, self._target.T, strict=False)
        }
        return overlay(curves, "Target")

    def _one_output(self, y: ArrayLike, output: Output) -> Tensor:
        table = as_outputs(y, "the output", device=self.weights.device, finite=False).detach()
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim == 2:
            labels = output_labels(y)
            columns = select_outputs(output, labels, table.shape[1])
            if len(columns) > 1:
                chosen = [labels[column] for column in columns] if labels else columns
                raise InputError(f"the output must be one column of values: choose one of {chosen} with `output`")
            table = table[:, columns]
        values = as_vector(table, "the output")
        if len(values) != len(self.weights):
            raise InputError(f"the output must have a value for each of {len(self.weights)} runs, got {len(values)}")
        return values

    @cached_property
    def _trend(self) -> Trend:
        return Problem(self.names, self._runs, self._target, self._shares, self._target_size).trend(self.weights)

    def _headline(self) -> dict[str, Any]:
        return {
            "Old runs": len(self.weights),
            "Effective sample size": self.effective_size,
            "Fraction of the target not covered": self.uncovered,
            "Remaining mismatch (KS)": self.mismatch,
        }

    def _figures(self) -> dict[str, "Figure"]:
        return {"The inputs before and after weighting": self.plot()}
