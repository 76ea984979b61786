"""How far apart two distributions of one variable are. Each argument is a marginal or an array of samples."""

import copy
import math

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_count, as_number
from torchuq._core.errors import InputError
from torchuq.distributions.conversion import marginal_or_samples
from torchuq.distributions.empirical import Empirical
from torchuq.distributions.kernel_density import KernelDensity
from torchuq.distributions.marginal import Marginal


def ks_distance(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> float:
    """The Kolmogorov-Smirnov distance: the largest gap between the two CDFs.

    >>> ks_distance([1, 2, 3, 4], [3, 4, 5, 6])
    0.5
    """
    p, q = _pair(first, second)

    def gaps(x: Tensor) -> Tensor:
        return torch.maximum((p._cdf(x) - q._cdf(x)).abs(), (p._cdf_below(x) - q._cdf_below(x)).abs())

    x = torch.cat([_landmarks(p), _landmarks(q)]).unique()
    coarse = gaps(x)
    best = int(coarse.argmax())
    around = x[max(best - 1, 0) : best + 2].tolist()
    fine = gaps(torch.linspace(around[0], around[-1], 1001, dtype=torch.float64, device=x.device))
    return float(torch.maximum(coarse[best], fine.max()).detach())


def kl_divergence(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> float:
    """The Kullback-Leibler divergence ∫ p log(p / q) of `first` (p) from `second` (q), in nats.

    Like the other distances between densities, it replaces samples by their `KernelDensity`, unless both
    sets take the same values.
    """
    weights, log_p, log_q = _log_densities(*_densities(first, second))
    return max(float(weights @ (log_p - log_q)), 0.0)


def hellinger_distance(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> float:
    """The Hellinger distance sqrt(1 - ∫ sqrt(p q)), from 0 to 1."""
    weights, log_ratio = _under_mixture(first, second)
    gap = torch.sigmoid(log_ratio).sqrt() - torch.sigmoid(-log_ratio).sqrt()
    return math.sqrt(min(float(weights @ gap**2), 1.0))


def dissimilarity(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> float:
    """The dissimilarity index ½ ∫ |p - q|: the share of the probability that the two do not have in common."""
    weights, log_ratio = _under_mixture(first, second)
    return min(float(weights @ torch.tanh(log_ratio / 2).abs()), 1.0)


def wasserstein_distance(first: Marginal | ArrayLike, second: Marginal | ArrayLike, order: float = 1) -> float:
    """The Wasserstein distance (∫ |P⁻¹ - Q⁻¹| ^ order) ^ (1 / order), in the variable's units."""
    p, q = _pair(first, second)
    if as_number(order, "order") < 1:
        raise InputError(f"order must be at least 1, got {order}")
    if not (p.mean.isfinite() and q.mean.isfinite()):
        raise InputError("the Wasserstein distance needs distributions that have a mean")
    if isinstance(p, Empirical) and isinstance(q, Empirical):
        levels = torch.cat([p.below, q.below]).unique()
        middles, weights = (levels[1:] + levels[:-1]) / 2, levels.diff()
        gaps = p._icdf(middles) - q._icdf(middles)
    else:
        u, weights = max(p, q, key=lambda law: len(law._breaks()))._normal_rule(0.02)
        gaps = (p._from_normal(u) - q._from_normal(u)).nan_to_num(0, 0, 0)
    return float((weights @ gaps.abs() ** order).detach()) ** (1 / order)


def moment_distance(first: Marginal | ArrayLike, second: Marginal | ArrayLike, moments: int = 4) -> float:
    """The root sum of squares of the differences in mean, std, skewness, kurtosis and so on.

    The differences in mean and std are in units of `second`'s std, so the variable's own units do not matter.
    """
    count = as_count(moments, "moments")
    p, q = _pair(first, second)
    if not (0 < p.std < math.inf and 0 < q.std < math.inf):
        raise InputError("the moment distance needs distributions with a finite, positive std")
    gaps = [(p.mean - q.mean) / q.std, p.std / q.std - 1]
    gaps += [_standard_moment(p, order) - _standard_moment(q, order) for order in range(3, count + 1)]
    return float(torch.stack(gaps[:count]).norm().detach())


def _pair(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> tuple[Marginal, Marginal]:
    p, q = marginal_or_samples(first, "first"), marginal_or_samples(second, "second")
    device = q.device if p.device.type == "cpu" else p.device
    p, q = (law if law.device == device else copy.deepcopy(law).to(device) for law in (p, q))
    return p, q


def _landmarks(law: Marginal) -> Tensor:
    if isinstance(law, Empirical):
        return law.values
    scores = torch.linspace(-8, 8, 3201, dtype=torch.float64, device=law.device)
    x = law._from_normal(torch.cat([scores, law._breaks()])).detach()
    return x[x.isfinite()]


def _nodes(law: Marginal, width: float = 0.25) -> tuple[Tensor, Tensor]:
    if isinstance(law, Empirical):
        return law.values, law.weights
    u, weights = law._normal_rule(width)
    return law._from_normal(u[u.abs() < 12]).detach(), weights[u.abs() < 12]


def _standard_moment(law: Marginal, order: int) -> Tensor:
    x, weights = _nodes(law)
    return weights @ ((x - law.mean) / law.std) ** order


def _densities(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> tuple[Marginal, Marginal]:
    p, q = _pair(first, second)
    if isinstance(p, Empirical) and isinstance(q, Empirical):
        fewer, more = sorted((p, q), key=lambda law: len(law.values))
        if more._log_prob(fewer.values).isfinite().all():
            return p, q
    p, q = (KernelDensity(*_nodes(law)) if law.discrete else law for law in (p, q))
    return p, q


def _log_densities(p: Marginal, q: Marginal) -> tuple[Tensor, Tensor, Tensor]:
    """Quadrature weights under p, and both log densities at its nodes."""
    x, weights = _nodes(p, 0.01)
    log_p, log_q = p._log_prob(x).detach(), q._log_prob(x).detach()
    # A node that has rounded onto an end of the support carries no probability worth counting.
    usable = log_p.isfinite() & (log_q < math.inf)
    if not p.discrete:
        usable &= (x > p.support[0]) & (x < p.support[1])
    return weights[usable], log_p[usable], log_q[usable]


def _under_mixture(first: Marginal | ArrayLike, second: Marginal | ArrayLike) -> tuple[Tensor, Tensor]:
    """Quadrature weights under (p + q) / 2, and log(p / q) at its nodes. Bounded integrands are safe under it."""
    p, q = _densities(first, second)
    (under_p, p_at_p, q_at_p), (under_q, q_at_q, p_at_q) = _log_densities(p, q), _log_densities(q, p)
    return torch.cat([under_p, under_q]) / 2, torch.cat([p_at_p - q_at_p, p_at_q - q_at_q])
