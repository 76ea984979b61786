"""The chaos coefficients that put an expansion's distribution inside a band with the least KL change.

A search over all coefficients, on a coarse smooth density, proposes a shape. Its location and scale are then
solved on the accurate distribution, where the band's gates are linear constraints and hold to round-off.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchuq._core.arrays import to_numpy
from torchuq._core.gaussian import normal_cdf, normal_log_pdf
from torchuq.chaos.expansion import DISTRIBUTION_SAMPLES, PolynomialChaos
from torchuq.distributions import QuantileSpline
from torchuq.distributions.kernel_density import smooth_sample
from torchuq.inference.bands import INSIDE, Band, gate_scores

_SEARCH_SAMPLES = 4096
_FREE_TERMS = 200
_GRID = 241
_SMOOTHEST = 0.15  # A narrower kernel would let the search fit the noise of its sample.
_RIDGE = 1e-3  # Many expansions share one distribution; this picks the one nearest the prior's.


@dataclass(frozen=True)
class Update:
    """Coefficients with their distribution, its divergence from the prior, and how far it is outside the band."""

    coefficients: Tensor
    distribution: QuantileSpline
    kl: float
    violation: float


def update_coefficients(pce: PolynomialChaos, prior: QuantileSpline, band: Band, seed: int | None) -> Update:
    """The better of moving the prior as it is, and moving it after a change of shape."""
    start = pce.coefficients.detach()
    moved = _place(start, prior, prior, band)
    if len(start) <= 2:
        return moved
    germ = pce._even_germ(DISTRIBUTION_SAMPLES, seed)
    bandwidth = pce._relative_bandwidth(pce._at_germ(germ).detach())
    coefficients = _reshape(pce, moved.coefficients, prior, band, max(bandwidth, _SMOOTHEST), seed)
    shape = smooth_sample(pce._with(coefficients)._at_germ(germ), bandwidth)
    if not isinstance(shape, QuantileSpline):
        return moved
    return min(moved, _place(coefficients, shape, prior, band), key=lambda u: (max(u.violation, INSIDE), u.kl))


def _place(coefficients: Tensor, shape: QuantileSpline, prior: QuantileSpline, band: Band) -> Update:
    """Shift and stretch a distribution. Both unknowns are in units of its own standard deviation."""
    mean, std = float(coefficients[0]), float(coefficients[1:].norm())
    u = torch.linspace(-8, 8, 3201, dtype=torch.float64, device=prior.device)
    weights, x = normal_log_pdf(u).softmax(0), shape._from_normal(u)
    own = float(weights @ shape._log_prob(x))

    def divergence(point: np.ndarray) -> tuple[float, np.ndarray]:
        move = torch.tensor(point, device=prior.device, requires_grad=True)
        with torch.enable_grad():
            kl = own - move[1].log() - weights @ prior._log_prob(mean + std * move[0] + move[1] * (x - mean))
        return float(kl.detach()), to_numpy(torch.autograd.grad(kl, move)[0])

    rows, limits = [], []
    for sign, scores in zip((1, -1), gate_scores(band), strict=True):
        asks = sign * scores > -math.inf
        quantiles = (to_numpy(shape.from_normal(scores[asks].clamp(-7, 7))) - mean) / std
        rows.append(sign * np.stack([np.ones_like(quantiles), quantiles], 1))
        limits.append(sign * (to_numpy(band.x[asks]) - mean) / std - 1e-9)
    matrix, limit = np.concatenate(rows), np.concatenate(limits)
    # The least slack that opens every gate is 0 exactly when this shape can fit inside the band.
    widened = np.column_stack([matrix, -np.ones(len(limit))])
    *point, slack = optimize.linprog([0, 0, 1], widened, limit, bounds=[(None, None), (1e-3, None), (0, None)]).x
    limit = limit + slack

    def shift_range(scale: float) -> tuple[float, float]:
        room = limit - matrix[:, 1] * scale
        return -room[matrix[:, 0] < 0].min(initial=np.inf), room[matrix[:, 0] > 0].min(initial=np.inf)

    low, high = shift_range(1.0)
    first = np.array([np.clip(0, low, high), 1.0] if low <= high else point)
    size = max(divergence(first)[0], 1.0)
    found = optimize.minimize(
        lambda point: tuple(part / size for part in divergence(point)),
        first,
        jac=True,
        method="SLSQP",
        bounds=[(None, None), (1e-3, None)],
        constraints=optimize.LinearConstraint(matrix, ub=limit),
        options={"ftol": 1e-11, "maxiter": 60},
    ).x
    found[0] = np.clip(found[0], *shift_range(found[1]))
    if (matrix @ found > limit + 1e-9).any() or not divergence(found)[0] <= divergence(first)[0]:
        found = first
    shift, scale = found.tolist()
    placed = QuantileSpline(shape.scores, mean + std * shift + scale * (shape.values - mean), scale * shape.slopes)
    updated = torch.cat([coefficients[:1] + std * shift, scale * coefficients[1:]])
    return Update(updated, placed, max(divergence(found)[0], 0.0), band.violation(placed))


def _reshape(
    pce: PolynomialChaos, start: Tensor, prior: QuantileSpline, band: Band, bandwidth: float, seed: int | None
) -> Tensor:
    """Search the mean, the log of the std, and the direction of the other coefficients, with the band as a penalty."""
    mean, std, device = float(start[0]), float(start[1:].norm()), start.device
    direction = start[1:] / std
    free = direction.abs().argsort(descending=True, stable=True)[:_FREE_TERMS]
    germ = pce._even_germ(_SEARCH_SAMPLES, seed)
    columns = start.new_zeros(len(start), len(free) + 1)
    columns[1:, 0], columns[free + 1, torch.arange(1, len(free) + 1, device=device)] = direction, 1
    terms = pce.basis.combine(germ, columns)
    grid = torch.linspace(-9, 9, _GRID, dtype=torch.float64, device=device)
    step = 18 / (_GRID - 1)
    kernels = (-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2).clamp(min=-200).softmax(0)
    gates, lower, upper = ((band.x - mean) / std).to(device), band.lower.to(device), band.upper.to(device)

    def objective(point: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        move = torch.tensor(point, device=device, requires_grad=True)
        with torch.enable_grad():
            z = (terms[:, 0] + terms[:, 1:] @ move[2:]) / direction.index_add(0, free, move[2:]).norm()
            place = ((math.sqrt(1 - bandwidth**2) * z + 9) / step).clamp(0, _GRID - 1.001)
            cell = place.detach().long()
            mass = torch.zeros_like(grid).index_add(0, cell, 1 + cell - place).index_add(
                0, cell + 1, place - cell
            ) / len(z)
            smooth, x = kernels @ mass, move[0] + move[1].exp() * grid
            kl = smooth @ ((smooth / (step * std)).log() - move[1] - prior._log_prob(mean + std * x))
            cdf = normal_cdf((gates[:, None] - x) / (bandwidth * move[1].exp())) @ mass
            outside = (lower - cdf).relu().square().sum() + (cdf - upper).relu().square().sum()
            # The log keeps the band's penalty in force when prior and tests are far apart.
            loss = kl.clamp(min=-0.5).log1p() + penalty * outside + _RIDGE * move[2:].square().sum()
        return float(loss.detach()), to_numpy(torch.autograd.grad(loss, move)[0])

    point = np.zeros(len(free) + 2)
    bounds = [(None, None), (-5, 5), *[(-3, 3)] * len(free)]
    for penalty in (30, 3000):
        found = optimize.minimize(objective, point, (penalty,), "L-BFGS-B", True, bounds=bounds, options={"maxfun": 60})
        point = found.x
    turned = direction.index_add(0, free, torch.tensor(point[2:], device=device))
    return torch.cat([start[:1] + std * point[0], std * math.exp(point[1]) * turned / turned.norm()])
