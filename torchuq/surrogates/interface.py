"""What every surrogate offers."""

from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchuq._core.arrays import ArrayLike, as_fraction, as_points, as_tensor, to_numpy
from torchuq._core.errors import InputError
from torchuq._core.figures import BLUE, GREY, new_figure
from torchuq._core.result import Reportable, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction(Result):
    """A surrogate's answer at some points. Both fields have the shape of its training outputs, `(n,)` or `(n, m)`.

    Attributes:
        mean: the predicted outputs.
        std: the standard deviation of the difference to be expected from a real run there.
    """

    mean: Tensor
    std: Tensor

    def interval(self, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central normal interval."""
        level = torch.tensor(0.5 + as_fraction(confidence, "confidence") / 2, dtype=torch.float64)
        half = float(torch.special.ndtri(level)) * self.std
        return self.mean - half, self.mean + half

    def plot(self) -> "Figure":
        """The first output at each point, with its 95% interval."""
        figure, (panel,) = new_figure()
        mean, std = (to_numpy(values.reshape(len(values), -1)[:, 0]) for values in (self.mean, self.std))
        panel.errorbar(range(len(mean)), mean, 1.96 * std, fmt=".", color=BLUE, ecolor=GREY)
        panel.set(xlabel="Point", ylabel="Prediction and 95% interval")
        return figure

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, std={self.std})"


class Surrogate(nn.Module, Reportable):
    """A model learned from runs. `fit` returns the surrogate itself, and a failed `fit` leaves it as it was."""

    def fit(self, x: ArrayLike, y: ArrayLike) -> Self:
        """Learn from points `(n, d)` and their outputs `(n,)` or `(n, m)`."""
        raise NotImplementedError

    def predict(self, x: ArrayLike) -> Prediction:
        """The mean and standard deviation at points `(n, d)`."""
        raise NotImplementedError

    def forward(self, x: ArrayLike, **extra: Any) -> Tensor:
        """The predicted mean, which makes the surrogate a model for any analysis."""
        return self.predict(x, **extra).mean


def training_data(x: ArrayLike, y: ArrayLike, *, at_least: int = 2, device: Any = None) -> tuple[Tensor, Tensor]:
    """Finite points `(n, d)` and outputs `(n,)` or `(n, m)` of one length, detached, on one device."""
    points = as_points(x, "x", device=device).detach()
    outputs = as_tensor(y, "y", device=points.device).detach()
    if outputs.ndim not in (1, 2) or len(outputs) != len(points):
        raise InputError(
            f"y must have shape ({len(points)},) or ({len(points)}, m) to match x, got {tuple(outputs.shape)}"
        )
    if len(points) < at_least:
        raise InputError(f"fitting needs at least {at_least} rows, got {len(points)}")
    return points, outputs
