"""Gaussian kernel density estimates."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_number, chunks
from torchuq._core.errors import InputError
from torchuq._core.gaussian import normal_cdf, normal_log_pdf, normal_score
from torchuq.distributions.empirical import Empirical, locate, running_sums
from torchuq.distributions.marginal import Marginal
from torchuq.distributions.parametric import Constant
from torchuq.distributions.spline import QuantileSpline

_BINS = 2**14
_KNOTS_A_BANDWIDTH = 16
_REACH = 6  # in bandwidths: how far from a sample the knots stay dense
_MOST_EXACT_CENTRES = 1000


class KernelDensity(QuantileSpline):
    """A smooth distribution through samples: a normal kernel on each.

    The sum of kernels is tabulated once, so evaluating it does not cost more with more samples. The table
    holds the density to about 1e-3 of its value, except across empty gaps, where it is merely negligible.
    The kernels add `bandwidth` squared to the variance, and know nothing of physical limits: wrap the
    result in `Truncated` to keep it positive.

    Args:
        samples: the data.
        weights: their weights, equal by default.
        bandwidth: the kernel's standard deviation. By default, the one with the best leave-one-out likelihood.
    """

    def __init__(self, samples: ArrayLike, weights: ArrayLike | None = None, bandwidth: float | None = None) -> None:
        data = Empirical(samples, weights)
        if bandwidth is None:
            bandwidth = cross_validated_bandwidth(data)
        width = as_number(bandwidth, "bandwidth", positive=True)
        super().__init__(*_tabulate(data, width))
        self.bandwidth = width

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "bandwidth": self.bandwidth}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = cls.__new__(cls)
        QuantileSpline.__init__(restored, state["scores"], state["values"], state["slopes"])
        restored.bandwidth = state["bandwidth"]
        return restored


def cross_validated_bandwidth(data: Empirical) -> float:
    """The bandwidth that maximises the leave-one-out likelihood, on binned data.

    All copies of a value are left out together, or rounded data would drive the bandwidth to zero. The
    density has a small floor, or one outlier would set the bandwidth for all the rest.
    """
    if len(data.values) < 2:
        raise InputError(f"a kernel density needs two different samples, got only {float(data.values[0]):g}")
    lower, median, upper = data.icdf([0.25, 0.5, 0.75]).tolist()
    spread = min(float(data.std), (upper - lower) / 1.349 or math.inf)
    near = (data.values - median).abs() <= 40 * spread
    if int(near.sum()) < 2:
        return spread
    values, weights = data.values[near], data.weights[near]
    step = float(values[-1] - values[0]) / (_BINS - 1)
    bins = ((values - values[0]) / step).round().long()
    mass = values.new_zeros(_BINS).index_add(0, bins, weights)
    own = (values.new_zeros(_BINS).index_add(0, bins, weights**2) / mass)[mass > 0]
    offsets = torch.arange(2 * _BINS, dtype=torch.float64, device=values.device)
    offsets = torch.minimum(offsets, 2 * _BINS - offsets) * step
    spectrum = torch.fft.rfft(mass, 2 * _BINS)
    floor = 0.01 / (spread * data.effective_size)
    narrowest, widest = math.log(2 * step), math.log(max(2 * spread, 4 * step))
    for _ in range(2):
        widths = torch.linspace(narrowest, widest, 24, dtype=torch.float64, device=values.device).exp()[:, None]
        kernels = normal_log_pdf((offsets / widths).clamp(max=30)).exp() / widths
        density = torch.fft.irfft(spectrum * torch.fft.rfft(kernels))[:, :_BINS][:, mass > 0]
        left_out = (density - own * kernels[:, :1]).clamp(min=0) / (1 - own)
        best = int(((left_out + floor).log() @ mass[mass > 0]).argmax())
        narrowest, widest = math.log(widths[max(best - 1, 0)]), math.log(widths[min(best + 1, len(widths) - 1)])
    return float(widths[best])


def _tabulate(data: Empirical, bandwidth: float) -> tuple[Tensor, Tensor, Tensor]:
    """Normal scores, values and slopes of the sum of kernels, worked in bandwidths from the median."""
    median = data.icdf(0.5)
    centres, weights = (data.values - median) / bandwidth, data.weights
    window = len(centres)
    if window > _MOST_EXACT_CENTRES:
        place = centres * _KNOTS_A_BANDWIDTH
        share = place - place.floor()
        lattice, index = torch.cat([place.floor(), place.floor() + 1]).unique(return_inverse=True)
        weights = torch.zeros_like(lattice).index_add(0, index, torch.cat([weights * (1 - share), weights * share]))
        centres = lattice / _KNOTS_A_BANDWIDTH
        window = min(len(centres), 18 * _KNOTS_A_BANDWIDTH)

    def span(start: float, stop: float, step: float) -> Tensor:
        return torch.arange(start, stop, step, dtype=torch.float64, device=centres.device)

    cells = (centres.floor().unique()[:, None] + span(-_REACH, _REACH + 1, 1)).unique()
    far = span(_REACH + 1, 36, 0.25)
    dense = (cells[:, None] + span(0, 1, 1 / _KNOTS_A_BANDWIDTH)).flatten()
    knots = torch.cat([centres[0] - far.flip(0), dense, centres[-1] + far]).unique()
    before, after = running_sums(weights)
    parts = []
    for rows in chunks(len(knots), window):
        first = (locate(centres, knots[rows]) - window // 2).clamp(0, len(centres) - window)
        index = first[:, None] + torch.arange(window, device=centres.device)
        distance, share = knots[rows, None] - centres[index], weights[index]
        below = before[first] + (share * normal_cdf(distance)).sum(1)
        above = after[first + window] + (share * normal_cdf(-distance)).sum(1)
        parts.append(torch.stack([normal_score(below, above), (share * normal_log_pdf(distance).exp()).sum(1)]))
    scores, density = torch.cat(parts, 1)
    values, slopes = median + bandwidth * knots, bandwidth * normal_log_pdf(scores).exp() / density
    # Where the CDF or the value is level to round-off, a knot says nothing.
    usable = (slopes > 0) & slopes.isfinite() & (scores.abs() < 37)
    scores, values, slopes = scores[usable], values[usable], slopes[usable]
    rising = (scores[1:] > scores.cummax(0).values[:-1] + 1e-13) & (values.diff() > 0)
    keep = torch.cat([rising.new_ones(1), rising])
    return scores[keep], values[keep], slopes[keep]


def smooth_sample(samples: Tensor, relative_bandwidth: float) -> Marginal:
    """A smooth distribution with the mean and variance of a large sample.

    The sample is shrunk towards its mean by as much as the kernels widen it, which leaves a normal law
    unchanged. The last few points say little, so the tails go on as normal ones from the 16th last.
    """
    mean, std = samples.mean(), float(samples.std(correction=0))
    if std <= 1e-13 * float(mean.abs()):
        return Constant(mean)
    standard = math.sqrt(1 - relative_bandwidth**2) * (samples - mean) / std
    kernels = KernelDensity(standard, bandwidth=relative_bandwidth)
    reach = -float(torch.special.ndtri(torch.tensor(min(16 / len(samples), 0.05), dtype=torch.float64)))
    even = torch.linspace(-1, 1, 161, dtype=torch.float64, device=samples.device)
    scores = reach * (0.45 * even + 0.3 * even**5 + 0.1 * even**21)
    scores = torch.cat([scores.new_full((1,), -reach), scores, scores.new_full((1,), reach)])
    values = mean + std * kernels.from_normal(scores)
    keep = torch.cat([scores.new_ones(1).bool(), values.diff() > 0])
    return QuantileSpline(scores[keep], values[keep])
