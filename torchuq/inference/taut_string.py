"""The distribution inside a band that is nearest to a prior, over all distributions.

Its density ratio to the prior is constant between the band's points, and its CDF plotted against the prior's is
the shortest path from (0, 0) to (1, 1) through the band's gates.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchuq._core.arrays import to_numpy
from torchuq._core.errors import InputError
from torchuq._core.gaussian import normal_score
from torchuq.distributions import Empirical, Marginal
from torchuq.distributions.empirical import interpolate, locate
from torchuq.inference.bands import INSIDE, Band

# Past this ratio the answer would rest on a part of the prior's tail that no simulation has established.
LARGEST_RATIO = 1e6


class Reweighted(Marginal):
    """A continuous prior whose probabilities `before` become `after`, with straight lines between."""

    before: Tensor
    after: Tensor

    def __init__(self, prior: Marginal, before: Tensor, after: Tensor) -> None:
        super().__init__()
        self.prior = prior
        self.register_buffer("before", before)
        self.register_buffer("after", after)

    def _state(self) -> dict[str, Any]:
        return {"prior": self.prior, "before": self.before, "after": self.after}

    @property
    def mean(self) -> Tensor:
        return super().mean if self.prior.mean.isfinite() else self.prior.mean

    @property
    def std(self) -> Tensor:
        return super().std if self.prior.std.isfinite() else self.prior.std

    def _cdf(self, x: Tensor) -> Tensor:
        return interpolate(self.prior._cdf(x), self.before, self.after)

    def _sf(self, x: Tensor) -> Tensor:
        return interpolate(self.prior._sf(x), 1 - self.before.flip(0), 1 - self.after.flip(0))

    def _icdf(self, p: Tensor) -> Tensor:
        return self.prior._icdf(interpolate(p, self.after, self.before))

    def _isf(self, p: Tensor) -> Tensor:
        return self.prior._isf(interpolate(p, 1 - self.after.flip(0), 1 - self.before.flip(0)))

    def _log_prob(self, x: Tensor) -> Tensor:
        ratios = self.after.diff() / self.before.diff()
        return self.prior._log_prob(x) + ratios.log()[locate(self.before[1:-1], self.prior._cdf(x))]

    def _breaks(self) -> Tensor:
        inherited = self._to_normal(self.prior._from_normal(self.prior._breaks()))
        return torch.cat([normal_score(self.after, 1 - self.after)[1:-1], inherited])

    def __repr__(self) -> str:
        return f"Reweighted({self.extra_repr()})"


def nearest_inside(prior: Marginal, band: Band) -> tuple[Marginal, float, float]:
    """That distribution, its KL divergence from the prior, and its largest density ratio to it."""
    x, count = band.x.to(prior.device), len(band.x)
    places = np.concatenate([[0, 1], to_numpy(prior._cdf(x)), to_numpy(prior._cdf_below(x))])
    levels, gate = np.unique(places, return_inverse=True)
    lower, upper = np.zeros(len(levels)), np.ones(len(levels))
    np.maximum.at(lower, gate, np.concatenate([[0, 1], to_numpy(band.lower), np.zeros(count)]))
    np.minimum.at(upper, gate, np.concatenate([[0, 1], np.ones(count), to_numpy(band.upper)]))
    closed = lower > upper + INSIDE
    if not closed.any():
        before, after = _shortest_path(levels, lower, np.maximum(lower, upper))
        with np.errstate(over="ignore"):
            ratios = np.diff(after) / np.diff(before)
    if closed.any() or ratios.max() > LARGEST_RATIO:
        low, high = prior.icdf([0.0005, 0.9995]).tolist()
        raise InputError(
            "method='exact' can only reweight the prior, and the band demands probability where the prior has "
            f"none, or under a millionth of what is needed: 99.9% of the prior lies from {low:.6g} to {high:.6g} and "
            f"the band's points from {float(x[0]):.6g} to {float(x[-1]):.6g}. Where these hardly overlap, simulation "
            "and tests disagree: check the model and the units, or move the prior with method='chaos'. "
            "Many equal measurements can also demand more than a continuous prior has at one value"
        )
    kl = float(np.diff(after)[ratios > 0] @ np.log(ratios[ratios > 0]))
    start, end = prior._tensor(before, "before"), prior._tensor(after, "after")
    if isinstance(prior, Empirical):
        weights = interpolate(prior.below, start, end).diff().clamp(min=0)
        reweighted = Empirical(prior.values, weights)
        reweighted.effective_size = min(reweighted.effective_size, prior.effective_size)
        return reweighted, kl, float(ratios.max())
    return Reweighted(prior, start, end), kl, float(ratios.max())


def _shortest_path(t: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its corners. From each, the cone of clear slopes narrows until a gate shuts it; the path bends on that side."""
    corners = [(0, 0.0)]
    while (at := corners[-1][0]) < len(t) - 1:
        with np.errstate(over="ignore"):
            least, most = ((edge[at + 1 :] - corners[-1][1]) / (t[at + 1 :] - t[at]) for edge in (lower, upper))
        floor, ceiling = np.maximum.accumulate(least), np.minimum.accumulate(most)
        if not (floor > ceiling).any():
            corners.append((len(t) - 1, 1.0))
            break
        shut = int(np.argmax(floor > ceiling))
        rises = least[shut] > ceiling[shut - 1]
        bend = at + 1 + int(most[:shut].argmin() if rises else least[:shut].argmax())
        corners.append((bend, (upper if rises else lower)[bend]))
    return t[[index for index, _ in corners]], np.array([height for _, height in corners])
