"""Sobol indices: each input's share of the output's variance."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchuq._core.arrays import to_numpy
from torchuq._core.figures import draw_bars, new_figure
from torchuq._core.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SobolIndices(Result):
    """Shares of the variance, shape `(d,)`, or `(d, m)` for `m` outputs. They are NaN for a constant output.

    Attributes:
        names: the inputs.
        first: the share that each input causes alone.
        total: its share with all its interactions.
    """

    names: list[str]
    first: Tensor
    total: Tensor

    def plot(self) -> "Figure":
        """Bars of both indices, averaged over the outputs when there are several."""
        figure, (panel,) = new_figure(height=1.2 + 0.42 * min(len(self.names), 15))
        first, total = (to_numpy(share.reshape(len(self.names), -1).nanmean(1)) for share in (self.first, self.total))
        label = "Share of the variance" + (", mean over the outputs" if self.total[0].numel() > 1 else "")
        draw_bars(panel, self.names, {"Alone": first.round(4), "With interactions": total.round(4)}, label)
        return figure

    def _headline(self) -> dict[str, Any]:
        total = self.total.reshape(len(self.names), -1).nanmean(1)
        return {f"Total index of {self.names[i]}": float(total[i]) for i in total.argsort(descending=True)[:4].tolist()}
