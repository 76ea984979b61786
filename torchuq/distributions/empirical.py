"""Distributions that are the data themselves: samples and histograms."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_vector, as_weights, to_numpy
from torchuq._core.errors import InputError
from torchuq._core.gaussian import TINY, normal_score
from torchuq.distributions.marginal import Marginal
from torchuq.distributions.parametric import within

# Running sums of weights are off by round-off, which must not move a quantile that falls on a step.
_STEP_SLACK = 1e-11


def locate(knots: Tensor, values: Tensor, *, right: bool = False) -> Tensor:
    """How many of the sorted `knots` lie below each value (or at it, with `right`)."""
    return torch.searchsorted(knots.detach().contiguous(), values.detach().contiguous(), right=right)


def running_sums(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weight before each of the n + 1 boundaries, and the weight after it, each summed from its own end."""
    zero = weights.new_zeros(1)
    before, after = torch.cat([zero, weights.cumsum(0)]), torch.cat([weights.flip(0).cumsum(0).flip(0), zero])
    return before / before[-1], after / after[0]


class Empirical(Marginal):
    """The samples themselves, each with its weight. It has no values between or beyond them.

    `std` is that of this distribution, so it divides by n and not by n - 1. For a smooth law through the
    same data, which derivative-based methods need, use `KernelDensity`.

    Attributes:
        values: the distinct values, rising.
        weights: their probabilities.
        effective_size: the number of equally weighted samples that would say as much.
    """

    discrete = True
    values: Tensor
    weights: Tensor
    below: Tensor
    above: Tensor

    def __init__(self, samples: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__()
        data = as_vector(samples, "samples").detach()
        shares = as_weights(weights, len(data), device=data.device).detach()
        self.effective_size = float(1 / shares.square().sum())
        values, index = data[shares > 0].unique(return_inverse=True)
        self._set(values, torch.zeros_like(values).index_add(0, index, shares[shares > 0]))

    def _set(self, values: Tensor, weights: Tensor) -> None:
        tensors = (values, weights, *running_sums(weights))
        for name, tensor in zip(("values", "weights", "below", "above"), tensors, strict=True):
            self.register_buffer(name, tensor)

    def _state(self) -> dict[str, Any]:
        return {"values": self.values, "weights": self.weights, "effective_size": self.effective_size}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = cls(state["values"][:1])
        restored._set(state["values"], state["weights"])
        restored.effective_size = state["effective_size"]
        return restored

    @property
    def mean(self) -> Tensor:
        return self.values[0] + self.weights @ (self.values - self.values[0])

    @property
    def std(self) -> Tensor:
        return (self.weights @ (self.values - self.mean) ** 2).sqrt()

    def _cdf(self, x: Tensor) -> Tensor:
        return torch.where(x.isnan(), x, self.below[locate(self.values, x, right=True)])

    def _sf(self, x: Tensor) -> Tensor:
        return torch.where(x.isnan(), x, self.above[locate(self.values, x, right=True)])

    def _cdf_below(self, x: Tensor) -> Tensor:
        return self.below[locate(self.values, x)]

    def _icdf(self, p: Tensor) -> Tensor:
        index = locate(self.below[1:-1], p * (1 - _STEP_SLACK))
        return torch.where(p.isnan(), p.detach(), self.values[torch.where(p == 1, len(self.values) - 1, index)])

    def _isf(self, p: Tensor) -> Tensor:
        return torch.where(p.isnan(), p.detach(), self.values[locate(-self.above[1:-1], -p * (1 + _STEP_SLACK))])

    def _to_normal(self, x: Tensor) -> Tensor:
        inside = x.clamp(self.values[0], self.values[-1])
        first = locate(self.values, inside)
        return normal_score((self.below[first] + self._cdf(inside)) / 2, (self.above[first] + self._sf(inside)) / 2)

    def _log_prob(self, x: Tensor) -> Tensor:
        index = locate(self.values[:-1], x)
        return within(self.values[index] == x, self.weights[index].log(), x)

    def _breaks(self) -> Tensor:
        return normal_score(self.below[1:-1], self.above[1:-1])

    def _draw_density(self, panel: Any, **style: Any) -> None:
        bins = int(np.clip(2 * self.effective_size ** (1 / 3), 5, 80))
        low, high = self.icdf([0.0005, 0.9995]).tolist()
        mass, edges = np.histogram(to_numpy(self.values), bins, (low, high), weights=to_numpy(self.weights))
        panel.stairs(mass / np.diff(edges), edges, linewidth=1.5, **style)


class Histogram(Marginal):
    """A density that is constant within each bin. `counts` are numbers or shares of observations, not heights.

    >>> Histogram([0, 1, 10], [5, 5]).mean.item()
    3.0
    """

    edges: Tensor
    shares: Tensor

    def __init__(self, edges: ArrayLike, counts: ArrayLike) -> None:
        super().__init__()
        bounds = as_vector(edges, "edges", at_least=2).detach()
        if not (bounds.diff() > 0).all():
            raise InputError(f"edges must rise strictly, got {bounds.tolist()}")
        shares = as_weights(counts, len(bounds) - 1, device=bounds.device, name="counts").detach()
        first, last = shares.nonzero()[[0, -1], 0].tolist()
        self.register_buffer("edges", bounds[first : last + 2].clone())
        self.register_buffer("shares", shares[first : last + 1])

    def _state(self) -> dict[str, Any]:
        return {"edges": self.edges, "counts": self.shares}

    @property
    def mean(self) -> Tensor:
        return self.shares @ (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def std(self) -> Tensor:
        offsets = (self.edges[1:] + self.edges[:-1]) / 2 - self.mean
        return (self.shares @ (offsets**2 + self.edges.diff() ** 2 / 12)).sqrt()

    def _cdf(self, x: Tensor) -> Tensor:
        return interpolate(x, self.edges, running_sums(self.shares)[0])

    def _sf(self, x: Tensor) -> Tensor:
        return interpolate(x, self.edges, running_sums(self.shares)[1])

    def _icdf(self, p: Tensor) -> Tensor:
        return interpolate(p, running_sums(self.shares)[0], self.edges)

    def _isf(self, p: Tensor) -> Tensor:
        return interpolate(-p, -running_sums(self.shares)[1], self.edges)

    def _log_prob(self, x: Tensor) -> Tensor:
        log_density = (self.shares / self.edges.diff()).log()[locate(self.edges[1:-1], x, right=True)]
        return within((x >= self.edges[0]) & (x <= self.edges[-1]), log_density, x)

    def _breaks(self) -> Tensor:
        return normal_score(*running_sums(self.shares))[1:-1]


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Straight lines between `values` at `knots` that never fall, held level beyond the ends."""
    index = locate(knots[1:-1], x)
    left, right = knots[index], knots[index + 1]
    x = x.clamp(knots[0], knots[-1])
    width = (right - left).clamp(min=TINY)
    rise = values[index + 1] - values[index]
    # Measuring from the nearer knot keeps the relative accuracy of a value near 0 at either end.
    from_left, from_right = (
        values[index] + rise * ((x - left) / width),
        values[index + 1] - rise * ((right - x) / width),
    )
    return torch.where(x - left <= right - x, from_left, from_right)
