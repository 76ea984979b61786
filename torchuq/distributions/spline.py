"""A smooth distribution through given quantiles."""

from typing import Any

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_vector
from torchuq._core.errors import InputError
from torchuq._core.gaussian import normal_log_pdf
from torchuq.distributions.empirical import locate
from torchuq.distributions.marginal import Marginal


class QuantileSpline(Marginal):
    """The distribution that takes `values` at the normal `scores`, with normal tails beyond the last ones.

    Between knots the map is a rational quadratic (Gregory and Delbourgo, "Piecewise rational quadratic
    interpolation to monotonic data"), which always rises and has a closed-form inverse.

    Args:
        scores: rising values of the standard normal variable u.
        values: the rising quantiles at Φ(scores).
        slopes: dx/du at the knots. By default they come from the neighbouring knots.
    """

    scores: Tensor
    values: Tensor
    slopes: Tensor

    def __init__(self, scores: ArrayLike, values: ArrayLike, slopes: ArrayLike | None = None) -> None:
        super().__init__()
        x = as_vector(values, "values", at_least=2).clone()
        u = as_vector(scores, "scores", device=x.device).clone()
        if len(u) != len(x) or not ((u.diff() > 0).all() and (x.diff() > 0).all()):
            raise InputError(f"scores and values must be equally long and rise strictly, got {len(u)} and {len(x)}")
        if slopes is None:
            steps, secants = u.diff(), (x.diff() / u.diff()).log()
            inner = torch.lerp(secants[:-1], secants[1:], steps[:-1] / (steps[:-1] + steps[1:]))
            slopes = torch.cat([secants[:1], inner, secants[-1:]]).exp()
        gradient = as_vector(slopes, "slopes", device=x.device).clone()
        if len(gradient) != len(x) or not (gradient > 0).all():
            raise InputError(f"slopes must be {len(x)} positive numbers, one a knot")
        for name, tensor in (("scores", u), ("values", x), ("slopes", gradient)):
            self.register_buffer(name, tensor)

    def _state(self) -> dict[str, Any]:
        return {"scores": self.scores, "values": self.values, "slopes": self.slopes}

    def _piece(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A piece's width in u, its rise in x, and its end slopes as multiples of its mean slope."""
        width, rise = self.scores[index + 1] - self.scores[index], self.values[index + 1] - self.values[index]
        return width, rise, self.slopes[index] * width / rise, self.slopes[index + 1] * width / rise

    def _end_slope(self, beyond: Tensor) -> Tensor:
        return torch.where(beyond < 0, self.slopes[0], self.slopes[-1])

    def _from_normal(self, u: Tensor) -> Tensor:
        index = locate(self.scores[1:-1], u)
        width, rise, first, last = self._piece(index)
        inside = _hold(u, self.scores)
        t = (inside - self.scores[index]) / width
        left, right = t * (t + first * (1 - t)), (1 - t) * (1 - t + last * t)
        return self.values[index] + rise * left / (left + right) + (u - inside) * self._end_slope(u - inside)

    def _invert(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and dx/du at x."""
        index = locate(self.values[1:-1], x)
        width, rise, first, last = self._piece(index)
        inside = _hold(x, self.values)
        done = (inside - self.values[index]) / rise
        # The odds t / (1 - t) solve a quadratic; each sign of its middle term has a root free of cancellation.
        middle = first * (1 - done) - last * done
        root = middle.abs() + (middle**2 + 4 * done * (1 - done)).sqrt()
        t = torch.where(middle > 0, 2 * done / (2 * done + root), root / (root + 2 * (1 - done)))
        mixed = t * (1 - t)
        slope = (last * t**2 + 2 * mixed + first * (1 - t) ** 2) / (t**2 + (1 - t) ** 2 + (first + last) * mixed) ** 2
        return self.scores[index] + t * width + (x - inside) / self._end_slope(x - inside), slope * rise / width

    def _to_normal(self, x: Tensor) -> Tensor:
        return self._invert(x)[0]

    def _log_prob(self, x: Tensor) -> Tensor:
        u, slope = self._invert(x)
        return normal_log_pdf(u) - slope.log()

    def _breaks(self) -> Tensor:
        return self.scores


def _hold(values: Tensor, knots: Tensor) -> Tensor:
    return values.clamp(knots[0], knots[-1])
