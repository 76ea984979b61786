"""GSIR as an emulator, with the scatter that its predictors leave."""

from typing import Literal

import torch
from torch import Tensor

from torchuq.reliability.active.emulators.coordinates import PhysicalCoordinates
from torchuq.reliability.active.emulators.interface import Posterior
from torchuq.reliability.active.emulators.regression import SEARCH_GROWTH, margin_unit
from torchuq.surrogates.kernel_methods.gsir import GSIR

_OUTERMOST = 0.05  # The share of the runs at each end whose levels are too sparse to set a trend.
_STEEPEST = 6.0  # The most that the log variance may change from end to end: twenty times the standard deviation.
_SLOPES = 49
_SIGNIFICANT = 2.0  # The log likelihood that a trend must gain, which chance gives one time in twenty.


class GSIREmulator:
    """GSIR on the physical inputs, with a Gaussian process on its predictors."""

    trusts_covariance = False

    def __init__(self, coordinates: PhysicalCoordinates, predictors: int, kernel: Literal["rbf", "linear"]) -> None:
        self.name = "GSIR" if kernel == "rbf" else "linear sliced inverse regression"
        self._coordinates = coordinates
        self._gsir = GSIR(predictors, kernel=kernel)
        self._runs_at_search = 0

    def fit(self, u: Tensor, margins: Tensor, tune: bool) -> None:
        search = len(u) >= SEARCH_GROWTH * self._runs_at_search
        self._unit = margin_unit(margins)
        thorough = self._gsir.kernel == "rbf"  # The classical reduction stays as it was published.
        self._gsir.refit(self._coordinates(u), margins / self._unit, search_width=search, thorough=thorough)
        if search:
            self._runs_at_search = len(u)
        link = self._gsir.link
        levels = link.leave_one_out().mean
        self._scatter = ScatterTrend(levels, link.y - levels)

    def in_own_units(self, margins: Tensor) -> Tensor:
        return margins / self._unit

    def posterior(self, u: Tensor) -> Posterior:
        link = self._gsir.link
        prediction = link.predict(self._predictors(u), noise=False)
        return Posterior(prediction.mean, prediction.std, link.noise_std * self._scatter.factor(prediction.mean))

    def covariance(self, u: Tensor) -> Tensor:
        predictors = self._predictors(u)
        return self._gsir.link.covariance(predictors, predictors)

    def _predictors(self, u: Tensor) -> Tensor:
        return self._gsir.transform(self._coordinates(u))


class ScatterTrend:
    """How the scatter of runs about a fit changes with the fitted level: a line in the log variance.

    A large response mostly scatters more than a small one. One scatter for all would then count failures among points
    that are safe, and overstate the probability.

    Args:
        levels: the fit at each run, `(n,)`.
        errors: each run's distance from it, `(n,)`.
    """

    def __init__(self, levels: Tensor, errors: Tensor) -> None:
        self._lowest = levels.quantile(_OUTERMOST)
        self._range = (levels.quantile(1 - _OUTERMOST) - self._lowest).clamp(min=1e-300)
        positions = self._positions(levels)
        squares = errors.square() + 1e-300
        squares = squares / squares.mean()

        slopes = torch.linspace(-_STEEPEST, _STEEPEST, _SLOPES, dtype=levels.dtype, device=levels.device)
        intercepts = (squares * (-slopes[:, None] * positions).exp()).mean(1).log()  # The likeliest for each slope.
        gains = -len(levels) / 2 * (intercepts + slopes * positions.mean())
        best = gains.argmax()
        is_significant = gains[best] > _SIGNIFICANT
        self._slope = slopes[best] * is_significant
        self._intercept = intercepts[best] * is_significant

    def factor(self, levels: Tensor) -> Tensor:
        """The standard deviation at each of these levels, over that of all the runs."""
        return ((self._intercept + self._slope * self._positions(levels)) / 2).exp()

    def _positions(self, levels: Tensor) -> Tensor:
        return ((levels - self._lowest) / self._range).clamp(0, 1)
