"""Intervals and importance factors from samples."""

import math

import torch
from scipy.special import betaincinv, ndtri
from torch import Tensor

from torchuq._core.errors import warn_inaccurate
from torchuq.reliability.space import NormalSpace

_ENOUGH_POINTS = 8192  # Parts are independent, so the first are a fair sample of the failure region.
_LARGEST_EXPONENT = 700  # The exponential of a little more overflows float64.
_SIGNIFICANCE = 4  # The standard errors by which a variance must have grown to count: hundreds of inputs are tested.


def exact_interval(failing: int, count: int, confidence: float, unanswered: int = 0) -> tuple[float, float]:
    """Clopper and Pearson's interval. The lower end takes the `unanswered` runs among the `failing` to be safe.

    >>> round(exact_interval(0, 1000, 0.95)[1], 6)
    0.003682
    """
    tail = (1 - confidence) / 2
    certain = failing - unanswered
    lower = betaincinv(certain, count - certain + 1, tail) if certain else 0.0
    upper = betaincinv(failing + 1, count - failing, 1 - tail) if failing < count else 1.0
    return float(lower), float(upper)


def normal_score(confidence: float) -> float:
    """The half-width, in standard deviations, of a normal variable's two-sided interval: 1.96 for 0.95."""
    return float(ndtri(0.5 + confidence / 2))


def lognormal_interval(probability: float, cov: float, score: float) -> tuple[float, float]:
    """`score` standard errors either side of an estimate whose logarithm is about normal."""
    factor = math.exp(min(score * cov, _LARGEST_EXPONENT))
    return probability / factor, min(probability * factor, 1.0)


def warn_of_failed_runs(method: str, unanswered: int, calls: int) -> None:
    """Say that runs which gave no answer were counted as failures, if there were any."""
    if unanswered:
        warn_inaccurate(
            f"{method}: {unanswered} of {calls} runs gave no answer and were counted as failures. "
            "The lower end of the interval counts them as safe"
        )


class FailureMoments:
    """The weighted mean and variance of the failing points along each input, gathered in parts."""

    def __init__(self, space: NormalSpace) -> None:
        self._space = space
        zeros = torch.zeros(len(space.inputs), dtype=torch.float64, device=space.device)
        self._weight = zeros
        self._squared_weight = zeros
        self._first_moment = zeros
        self._second_moment = zeros
        # Not a list of parts: each would pin a batch's freed memory, and a long run would take gigabytes.
        self._kept_points = space.zeros(0)
        self._kept_weights = zeros[:0]
        self._count = 0

    def add(self, u: Tensor, weights: Tensor | None = None) -> None:
        """Take in failing points `(n, d)`, with equal weights by default."""
        if weights is None:
            weights = u.new_ones(len(u))
        if self._count < _ENOUGH_POINTS:
            self._kept_points = torch.cat([self._kept_points, u])
            self._kept_weights = torch.cat([self._kept_weights, weights])
        self._count += len(u)
        points = self._space.by_input(u)
        self._weight = self._weight + weights.sum()
        self._squared_weight = self._squared_weight + weights @ weights
        self._first_moment = self._first_moment + points.T @ weights
        self._second_moment = self._second_moment + points.square().T @ weights

    def sample(self) -> tuple[Tensor, Tensor] | None:
        """The failing points with their weights, or the first several thousand. None if there are none."""
        if not self._count:
            return None
        return self._kept_points, self._kept_weights

    def importance(self, autocorrelation_time: float = 1.0) -> dict[str, float] | None:
        """How far failure shifts each input, or widens it when the regions lie on both sides, beyond sampling error.

        For a flat boundary these are FORM's factors. It is None if no input stands out.

        Args:
            autocorrelation_time: how many of the points are worth one independent one.
        """
        axes = torch.eye(self._space.dimension, dtype=torch.float64, device=self._space.device)
        prior_variance = self._space.by_input(axes).square().sum(0)
        inverse_sample_size = autocorrelation_time * self._squared_weight / self._weight**2
        mean = self._first_moment / self._weight
        variance = self._second_moment / self._weight - mean**2
        shift = mean**2 - prior_variance * inverse_sample_size
        widening = variance - prior_variance * (1 + _SIGNIFICANCE * (2 * inverse_sample_size).sqrt())
        factors = shift.clamp(min=0) + widening.clamp(min=0)
        if not factors.sum() > 0:
            return None
        return dict(zip(self._space.inputs.names, (factors / factors.sum()).tolist(), strict=True))
