"""Marginals from what users already have: numbers, SciPy's distributions and torch's."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchuq._core.arrays import as_vector
from torchuq._core.errors import InputError
from torchuq._core.limits import check_limit
from torchuq.distributions import parametric
from torchuq.distributions.empirical import Empirical
from torchuq.distributions.marginal import Marginal
from torchuq.distributions.scipy_laws import Beta, Gamma, SciPyLaw

# Our own laws and SciPy's keep their accuracy in the tails, which torch's do not.
_TORCH_LAWS: dict[str, Any] = {
    "Normal": lambda law: parametric.Normal(law.loc, law.scale),
    "LogNormal": lambda law: parametric.LogNormal(log_mean=law.loc, log_std=law.scale),
    "Uniform": lambda law: parametric.Uniform(law.low, law.high),
    "Gumbel": lambda law: parametric.Gumbel(location=law.loc, scale=law.scale),
    "Exponential": lambda law: parametric.Exponential(law.rate),
    "Weibull": lambda law: parametric.Weibull(scale=law.scale, shape=law.concentration),
    "Cauchy": lambda law: parametric.Cauchy(law.loc, law.scale),
    "Gamma": lambda law: Gamma(law.concentration, rate=law.rate),
    "Chi2": lambda law: Gamma(law.concentration, rate=law.rate),
    "Beta": lambda law: Beta(law.concentration1, law.concentration0),
    "StudentT": lambda law: SciPyLaw("t", df=law.df, loc=law.loc, scale=law.scale),
    "Laplace": lambda law: SciPyLaw("laplace", loc=law.loc, scale=law.scale),
    "HalfNormal": lambda law: SciPyLaw("halfnorm", scale=law.scale),
    "HalfCauchy": lambda law: SciPyLaw("halfcauchy", scale=law.scale),
    "Pareto": lambda law: SciPyLaw("pareto", b=law.alpha, scale=law.scale),
    "InverseGamma": lambda law: SciPyLaw("invgamma", a=law.concentration, scale=law.rate),
    "FisherSnedecor": lambda law: SciPyLaw("f", dfn=law.df1, dfd=law.df2),
}


def as_marginal(value: Any, name: str) -> Marginal:
    """A marginal from a marginal, a number, or a frozen `scipy.stats` or `torch.distributions` object."""
    if isinstance(value, Marginal):
        return value
    if (isinstance(value, numbers.Real) and not isinstance(value, bool)) or (
        isinstance(value, Tensor) and not value.ndim
    ):
        return parametric.Constant(value)  # type: ignore[arg-type]
    if isinstance(value, torch.distributions.Distribution):
        return _from_torch(value, name)
    if hasattr(value, "dist") and hasattr(value, "ppf"):
        return _from_scipy(value)
    raise InputError(
        f"{name} must be a marginal such as Normal(0, 1), a frozen scipy.stats or torch.distributions object, "
        f"or a number; got a {type(value).__name__}. For measured values use Empirical(samples)"
    )


def is_distribution(value: Any) -> bool:
    """Whether `value` is a distribution of ours, SciPy's or torch's, and so not an array of samples."""
    return isinstance(value, Marginal | torch.distributions.Distribution) or hasattr(value, "ppf")


def marginal_or_samples(value: Any, name: str) -> Marginal:
    """A distribution as it is, and an array as the `Empirical` of its values."""
    return as_marginal(value, name) if is_distribution(value) else Empirical(as_vector(value, name))


def _from_scipy(frozen: Any) -> Marginal:
    if hasattr(frozen.dist, "pmf"):
        if hasattr(frozen.dist, "xk"):
            return Empirical(frozen.dist.xk + frozen.support()[0] - frozen.dist.xk.min(), frozen.dist.pk)
        low, high = frozen.ppf(1e-15), frozen.isf(1e-15)
        check_limit("discrete values", int(min(high - low, 1e30)), 10**7, "use a continuous distribution")
        values = np.arange(low, high + 1)
        return Empirical(values, frozen.pmf(values))
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if frozen.dist.name == "norm":
        return parametric.Normal(given["loc"], given["scale"])
    if frozen.dist.name == "uniform":
        return parametric.Uniform(given["loc"], given["loc"] + given["scale"])
    if frozen.dist.name == "truncnorm":  # Its limits may be infinite, which a parameter may not.
        from torchuq.distributions.truncated import Truncated

        return Truncated(parametric.Normal(given["loc"], given["scale"]), *map(float, frozen.support()))
    return SciPyLaw(frozen.dist, **given)


def _from_torch(law: torch.distributions.Distribution, name: str) -> Marginal:
    if math.prod(law.batch_shape) != 1 or law.event_shape:
        raise InputError(f"{name} must be the distribution of one variable, got a batch or vector: {law}")
    kind = type(law).__name__
    if kind in _TORCH_LAWS and type(law) is getattr(torch.distributions, kind):
        return _TORCH_LAWS[kind](law)
    if law.has_enumerate_support:
        values = law.enumerate_support()
        return Empirical(values.flatten(), law.log_prob(values).exp().flatten())
    return _TorchLaw(law, name)


class _TorchLaw(Marginal):
    """Any other torch distribution that has `cdf` and `icdf`. Its tails are only as accurate as torch's."""

    def __init__(self, law: torch.distributions.Distribution, name: str) -> None:
        super().__init__()
        self.law = law
        try:
            self.register_buffer("median", law.icdf(torch.tensor(0.5, dtype=torch.float64)))
        except NotImplementedError:
            raise InputError(f"{name} has no inverse CDF: use the scipy.stats equivalent of {law}") from None

    def _state(self) -> dict[str, Any]:
        raise InputError(f"cannot save {self.law}: use the scipy.stats equivalent")

    def _cdf(self, x: Tensor) -> Tensor:
        return self.law.cdf(x.clamp(*self.support)).reshape(x.shape)

    def _sf(self, x: Tensor) -> Tensor:
        return 1 - self._cdf(x)

    def _icdf(self, p: Tensor) -> Tensor:
        return self.law.icdf(p.clamp(2.0**-53, 1 - 2.0**-53)).reshape(p.shape)

    def _isf(self, p: Tensor) -> Tensor:
        return self._icdf(1 - p)

    def _log_prob(self, x: Tensor) -> Tensor:
        inside = x.clamp(*self.support)
        return parametric.within(inside == x, self.law.log_prob(inside).reshape(x.shape), x)
