"""A distribution cut to an interval."""

import math
from typing import Any

import torch
from torch import Tensor

from torchuq._core.arrays import as_number
from torchuq._core.errors import InputError
from torchuq._core.gaussian import TINY, normal_score
from torchuq.distributions.marginal import Marginal
from torchuq.distributions.parametric import within

# Closer to a cut than this share of the probability beyond it, a difference of CDFs is mostly round-off.
_NEAR_CUT = 1e-6


class Truncated(Marginal):
    """A continuous `marginal`, given that it lies from `low` to `high`. Either end may be left open.

    >>> from torchuq import Normal
    >>> round(Truncated(Normal(2e5, 4000), 192_000, 208_000).std.item(), 4)
    3518.5026
    """

    ends: Tensor

    def __init__(self, marginal: Marginal, low: float | None = None, high: float | None = None) -> None:
        from torchuq.distributions.conversion import as_marginal

        super().__init__()
        self.marginal = as_marginal(marginal, "marginal")
        if self.marginal.discrete:
            raise InputError("Truncated needs a continuous marginal: for samples, leave out those beyond the limits")
        start = -math.inf if low is None or low == -math.inf else as_number(low, "low")
        end = math.inf if high is None or high == math.inf else as_number(high, "high")
        if start >= end:
            raise InputError(f"Truncated needs low below high, got {start:g} and {end:g}")
        support = self.marginal.support
        self.register_buffer("ends", self.marginal._tensor([max(start, support[0]), min(end, support[1])], "ends"))
        if not self._mass() > TINY:
            raise InputError(f"{self.marginal} has no probability between {start:g} and {end:g}")

    def _state(self) -> dict[str, Any]:
        low, high = self.ends.tolist()
        return {"marginal": self.marginal, "low": low, "high": high}

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The uncut CDF and survival function. An infinite x is kept out of them, as it would spoil gradients."""
        infinite = x.isinf()
        safe = torch.where(infinite, self.marginal._from_normal(torch.zeros_like(self.ends[0])).detach(), x)
        below, above = self.marginal._cdf(safe), self.marginal._sf(safe)
        return torch.where(infinite, (x > 0).double(), below), torch.where(infinite, (x < 0).double(), above)

    def _between(self, low: Tensor, high: Tensor) -> Tensor:
        """The uncut probability of an interval, from whichever tail keeps its digits."""
        (below_low, above_low), (below_high, above_high) = self._tails(low), self._tails(high)
        mass = torch.where(below_low < 0.5, below_high - below_low, above_low - above_high)
        narrow = mass < _NEAR_CUT * torch.minimum(below_low, above_high)
        inner = self.marginal._from_normal(torch.zeros_like(self.ends[0])).detach()
        low, high = torch.where(narrow, low, inner), torch.where(narrow, high, inner)
        return torch.where(narrow, (high - low) * self.marginal._log_prob((low + high) / 2).exp(), mass)

    def _mass(self) -> Tensor:
        return self._between(self.ends[0], self.ends[1])

    @property
    def mean(self) -> Tensor:
        return super().mean if self._has(self.marginal.mean) else self.marginal.mean

    @property
    def std(self) -> Tensor:
        return super().std if self._has(self.marginal.std) else self.marginal.std

    def _has(self, uncut_moment: Tensor) -> bool:
        return bool(uncut_moment.isfinite() or self.ends.isfinite().all())

    def _cdf(self, x: Tensor) -> Tensor:
        return (self._between(self.ends[0], x.clamp(*self.ends)) / self._mass()).clamp(0, 1)

    def _sf(self, x: Tensor) -> Tensor:
        return (self._between(x.clamp(*self.ends), self.ends[1]) / self._mass()).clamp(0, 1)

    def _quantile(self, below: Tensor, above: Tensor) -> Tensor:
        mass, (cut_below, cut_above) = self._mass(), self._tails(self.ends)
        x = self.marginal._from_normal(normal_score(cut_below[0] + below * mass, cut_above[1] + above * mass))
        # Beside a cut the density is as good as constant, and that line is more accurate than the inversion.
        for side, (share, beyond) in enumerate(((below, cut_below[0]), (-above, cut_above[1]))):
            near = share.abs() * mass < _NEAR_CUT**1.5 * torch.minimum(beyond, 1 - beyond)
            end = torch.where(near, self.ends[side], x.detach())
            line = end + share * mass / torch.where(near, self.marginal._log_prob(end).exp(), 1.0).clamp(min=TINY)
            x = torch.where(near, line, x)
        return torch.where(below == 0, self.ends[0], torch.where(above == 0, self.ends[1], x.clamp(*self.ends)))

    def _icdf(self, p: Tensor) -> Tensor:
        return self._quantile(p, 1 - p)

    def _isf(self, p: Tensor) -> Tensor:
        return self._quantile(1 - p, p)

    def _log_prob(self, x: Tensor) -> Tensor:
        return within((x >= self.ends[0]) & (x <= self.ends[1]), self.marginal._log_prob(x) - self._mass().log(), x)

    def _breaks(self) -> Tensor:
        return self._to_normal(self.marginal._from_normal(self.marginal._breaks()))

    def __repr__(self) -> str:
        return f"Truncated({self.marginal}, low={float(self.ends[0]):.6g}, high={float(self.ends[1]):.6g})"
