"""Families with closed forms. Each keeps the parameters that the user gave, so gradients reach those."""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.special import log_ndtr

from torchuq._core.arrays import as_number, as_tensor
from torchuq._core.errors import InputError
from torchuq._core.gaussian import TINY, normal_cdf, normal_log_pdf, normal_score
from torchuq.distributions.marginal import FURTHEST_SCORE, Marginal

_EULER = 0.5772156649015329


class Parametric(Marginal):
    """A family with a few named parameters. A parameter may be a tensor that requires gradients."""

    stackable: ClassVar[bool] = True
    """Whether the formulas broadcast over vectors of parameters."""

    def __init__(self, *, positive: tuple[str, ...] = (), **parameters: float | Tensor) -> None:
        super().__init__()
        self.parameter_names = tuple(parameters)
        for name, value in parameters.items():
            as_number(value, f"{type(self).__name__}'s {name}", positive=name in positive)
        device = next((value.device for value in parameters.values() if isinstance(value, Tensor)), None)
        for name, value in parameters.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(f"given_{name}", value)
            else:
                self.register_buffer(f"given_{name}", as_tensor(value, name, device=device).reshape(()).clone())

    def _given(self, name: str) -> Tensor:
        return getattr(self, f"given_{name}").double()

    def _state(self) -> dict[str, Any]:
        return {name: self._given(name) for name in self.parameter_names}

    @classmethod
    def _stack(cls, members: list[Self]) -> Self:
        """One distribution with a vector for each parameter, which maps all the members' columns at once."""
        stacked = cls.__new__(cls)
        Parametric.__init__(stacked)
        stacked.parameter_names = members[0].parameter_names
        for name in stacked.parameter_names:
            stacked.register_buffer(f"given_{name}", torch.stack([member._given(name) for member in members]))
        return stacked

    def _check_order(self, lower: str, upper: str, *, strict: bool = True) -> None:
        low, high = float(self._given(lower).detach()), float(self._given(upper).detach())
        if low > high or (strict and low == high):
            raise InputError(f"{type(self).__name__} needs {lower} below {upper}, got {low:g} and {high:g}")

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={float(value.detach()):.6g}" for name, value in self._state().items())


def one_form(family: str, forms: list[tuple[str, ...]], **given: float | Tensor | None) -> dict[str, Any]:
    """The parameters that were given, which must make up exactly one of the family's `forms`."""
    chosen = {name: value for name, value in given.items() if value is not None}
    if set(chosen) not in map(set, forms):
        wanted = ", or ".join(" and ".join(form) for form in forms)
        raise InputError(f"{family} takes {wanted}; got {' and '.join(chosen) or 'none of them'}")
    return chosen


def within(inside: Tensor, log_density: Tensor, x: Tensor) -> Tensor:
    return torch.where(inside | x.isnan(), log_density + 0 * x.clamp(-1, 1), -math.inf)


def _unit_exponential(u: Tensor) -> Tensor:
    """The unit exponential variable at normal score u, never rounded to 0."""
    return -log_ndtr(-u.clamp(min=-FURTHEST_SCORE))


class Normal(Parametric):
    """The normal distribution.

    >>> Normal(100, 5).icdf(0.1).item()  # doctest: +ELLIPSIS
    93.5922...
    """

    def __init__(self, mean: float | Tensor = 0.0, std: float | Tensor = 1.0) -> None:
        super().__init__(mean=mean, std=std, positive=("std",))

    @property
    def mean(self) -> Tensor:
        return self._given("mean")

    @property
    def std(self) -> Tensor:
        return self._given("std")

    def _from_normal(self, u: Tensor) -> Tensor:
        return torch.addcmul(self.mean, u, self.std)

    def _to_normal(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std

    def _log_prob(self, x: Tensor) -> Tensor:
        return normal_log_pdf(self._to_normal(x)) - self.std.log()


class LogNormal(Parametric):
    """A variable whose logarithm is normal. Give its own `mean` and `std`, or those of its logarithm.

    >>> round(LogNormal(mean=200, std=60).icdf(0.5).item(), 4)
    191.5653
    """

    def __init__(
        self,
        *,
        mean: float | Tensor | None = None,
        std: float | Tensor | None = None,
        log_mean: float | Tensor | None = None,
        log_std: float | Tensor | None = None,
    ) -> None:
        forms: list[tuple[str, ...]] = [("mean", "std"), ("log_mean", "log_std")]
        given = one_form("LogNormal", forms, mean=mean, std=std, log_mean=log_mean, log_std=log_std)
        super().__init__(**given, positive=("mean", "std", "log_std"))

    def _log_moments(self) -> tuple[Tensor, Tensor]:
        if "log_mean" in self.parameter_names:
            return self._given("log_mean"), self._given("log_std")
        variance = torch.log1p((self._given("std") / self._given("mean")) ** 2)
        return self._given("mean").log() - variance / 2, variance.sqrt()

    @property
    def mean(self) -> Tensor:
        if "mean" in self.parameter_names:
            return self._given("mean")
        return (self._given("log_mean") + self._given("log_std") ** 2 / 2).exp()

    @property
    def std(self) -> Tensor:
        if "std" in self.parameter_names:
            return self._given("std")
        return self.mean * torch.expm1(self._given("log_std") ** 2).sqrt()

    def _from_normal(self, u: Tensor) -> Tensor:
        centre, spread = self._log_moments()
        return torch.addcmul(centre, u, spread).exp_()

    def _to_normal(self, x: Tensor) -> Tensor:
        centre, spread = self._log_moments()
        return (x.clamp(min=TINY).log() - centre) / spread

    def _log_prob(self, x: Tensor) -> Tensor:
        log_slope = x.clamp(min=TINY).log() + self._log_moments()[1].log()
        return within(x > 0, normal_log_pdf(self._to_normal(x)) - log_slope, x)


class Uniform(Parametric):
    """Every value from `low` to `high` is equally likely."""

    def __init__(self, low: float | Tensor = 0.0, high: float | Tensor = 1.0) -> None:
        super().__init__(low=low, high=high)
        self._check_order("low", "high")

    def _width(self) -> Tensor:
        return self._given("high") - self._given("low")

    @property
    def mean(self) -> Tensor:
        return (self._given("low") + self._given("high")) / 2

    @property
    def std(self) -> Tensor:
        return self._width() / math.sqrt(12)

    def _cdf(self, x: Tensor) -> Tensor:
        return ((x - self._given("low")) / self._width()).clamp(0, 1)

    def _sf(self, x: Tensor) -> Tensor:
        return ((self._given("high") - x) / self._width()).clamp(0, 1)

    def _icdf(self, p: Tensor) -> Tensor:
        return torch.lerp(self._given("low"), self._given("high"), p)

    def _isf(self, p: Tensor) -> Tensor:
        return torch.lerp(self._given("high"), self._given("low"), p)

    def _log_prob(self, x: Tensor) -> Tensor:
        return within((x >= self._given("low")) & (x <= self._given("high")), -self._width().log(), x)


class _LocationScale(Parametric):
    """A family given by its `mean` and `std`, or by its `location` and `scale`."""

    unit_mean: ClassVar[float]
    unit_std: ClassVar[float]

    def __init__(
        self,
        *,
        mean: float | Tensor | None = None,
        std: float | Tensor | None = None,
        location: float | Tensor | None = None,
        scale: float | Tensor | None = None,
    ) -> None:
        forms: list[tuple[str, ...]] = [("mean", "std"), ("location", "scale")]
        given = one_form(type(self).__name__, forms, mean=mean, std=std, location=location, scale=scale)
        super().__init__(**given, positive=("std", "scale"))

    def _scale(self) -> Tensor:
        return self._given("scale") if "scale" in self.parameter_names else self._given("std") / self.unit_std

    def _location(self) -> Tensor:
        if "location" in self.parameter_names:
            return self._given("location")
        return self._given("mean") - self.unit_mean * self._scale()

    def _reduced(self, x: Tensor) -> Tensor:
        return (x - self._location()) / self._scale()

    @property
    def mean(self) -> Tensor:
        return self._location() + self.unit_mean * self._scale()

    @property
    def std(self) -> Tensor:
        return self.unit_std * self._scale()


class Gumbel(_LocationScale):
    """The Gumbel law of largest values. Give `mean` and `std`, or `location` and `scale`."""

    unit_mean, unit_std = _EULER, math.pi / math.sqrt(6)

    def _from_normal(self, u: Tensor) -> Tensor:
        return self._location() - self._scale() * _unit_exponential(-u).log()

    def _cdf(self, x: Tensor) -> Tensor:
        return torch.exp(-torch.exp(-self._reduced(x)))

    def _sf(self, x: Tensor) -> Tensor:
        return -torch.expm1(-torch.exp(-self._reduced(x)))

    def _icdf(self, p: Tensor) -> Tensor:
        return self._location() - self._scale() * torch.log(-p.log())

    def _isf(self, p: Tensor) -> Tensor:
        return self._location() - self._scale() * torch.log(-torch.log1p(-p))

    def _log_prob(self, x: Tensor) -> Tensor:
        z = self._reduced(x)
        return within(z > -math.inf, -z - torch.exp(-z) - self._scale().log(), x)


class Logistic(_LocationScale):
    """The logistic distribution. Give `mean` and `std`, or `location` and `scale`."""

    unit_mean, unit_std = 0.0, math.pi / math.sqrt(3)

    def _from_normal(self, u: Tensor) -> Tensor:
        return self._location() + self._scale() * (log_ndtr(u) - log_ndtr(-u))

    def _cdf(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self._reduced(x))

    def _sf(self, x: Tensor) -> Tensor:
        return torch.sigmoid(-self._reduced(x))

    def _log_prob(self, x: Tensor) -> Tensor:
        z = self._reduced(x)
        return nn.functional.logsigmoid(z) + nn.functional.logsigmoid(-z) - self._scale().log()


class Weibull(Parametric):
    """The two-parameter Weibull law, with P(X > x) = exp(-(x / scale) ** shape)."""

    def __init__(self, *, scale: float | Tensor, shape: float | Tensor) -> None:
        super().__init__(scale=scale, shape=shape, positive=("scale", "shape"))

    def _scale_shape(self) -> tuple[Tensor, Tensor]:
        return self._given("scale"), self._given("shape")

    @property
    def mean(self) -> Tensor:
        scale, shape = self._scale_shape()
        return scale * torch.lgamma(1 + 1 / shape).exp()

    @property
    def std(self) -> Tensor:
        shape = self._scale_shape()[1]
        return self.mean * torch.expm1(torch.lgamma(1 + 2 / shape) - 2 * torch.lgamma(1 + 1 / shape)).sqrt()

    def _hazard(self, x: Tensor) -> Tensor:
        scale, shape = self._scale_shape()
        return (x.clamp(min=0) / scale) ** shape

    def _at_hazard(self, hazard: Tensor) -> Tensor:
        scale, shape = self._scale_shape()
        return scale * hazard ** (1 / shape)

    def _from_normal(self, u: Tensor) -> Tensor:
        return self._at_hazard(_unit_exponential(u))

    def _cdf(self, x: Tensor) -> Tensor:
        return -torch.expm1(-self._hazard(x))

    def _sf(self, x: Tensor) -> Tensor:
        return torch.exp(-self._hazard(x))

    def _icdf(self, p: Tensor) -> Tensor:
        return self._at_hazard(-torch.log1p(-p))

    def _isf(self, p: Tensor) -> Tensor:
        return self._at_hazard(-p.log())

    def _log_prob(self, x: Tensor) -> Tensor:
        scale, shape = self._scale_shape()
        log_density = (shape / scale).log() + torch.xlogy(shape - 1, x.clamp(min=0) / scale) - self._hazard(x)
        return within((x >= 0) & (x < math.inf), log_density, x)


class Exponential(Weibull):
    """The exponential distribution, with mean 1 / `rate`.

    >>> round(Exponential(1).from_normal(9).item(), 6)
    43.628149
    """

    def __init__(self, rate: float | Tensor = 1.0) -> None:
        Parametric.__init__(self, rate=rate, positive=("rate",))

    def _scale_shape(self) -> tuple[Tensor, Tensor]:
        return 1 / self._given("rate"), torch.ones_like(self._given("rate"))


class Cauchy(Parametric):
    """The Cauchy distribution. It has no mean or standard deviation, so both are NaN."""

    def __init__(self, location: float | Tensor = 0.0, scale: float | Tensor = 1.0) -> None:
        super().__init__(location=location, scale=scale, positive=("scale",))

    @property
    def mean(self) -> Tensor:
        return torch.full_like(self._given("scale"), math.nan)

    @property
    def std(self) -> Tensor:
        return self.mean

    def _cdf(self, x: Tensor) -> Tensor:
        return torch.atan2(self._given("scale"), self._given("location") - x) / math.pi

    def _sf(self, x: Tensor) -> Tensor:
        return torch.atan2(self._given("scale"), x - self._given("location")) / math.pi

    def _offset(self, p: Tensor) -> Tensor:
        lower = p <= 0.5
        angle = math.pi * torch.where(lower, p, 1 - p)
        return self._given("scale") * torch.where(lower, -1, 1) * torch.sin(math.pi / 2 - angle) / angle.sin()

    def _icdf(self, p: Tensor) -> Tensor:
        return self._given("location") + self._offset(p)

    def _isf(self, p: Tensor) -> Tensor:
        return self._given("location") - self._offset(p)

    def _log_prob(self, x: Tensor) -> Tensor:
        scale = self._given("scale")
        return (scale / math.pi).log() - 2 * torch.hypot(scale, x - self._given("location")).log()


class Triangular(Parametric):
    """A density that rises in a straight line from `low` to `mode`, and falls to `high`."""

    def __init__(self, low: float | Tensor, mode: float | Tensor, high: float | Tensor) -> None:
        super().__init__(low=low, mode=mode, high=high)
        self._check_order("low", "high")
        self._check_order("low", "mode", strict=False)
        self._check_order("mode", "high", strict=False)

    def _sides(self) -> tuple[Tensor, Tensor, Tensor]:
        """The width, and the shares of it on either side of the mode."""
        low, mode, high = self._state().values()
        return high - low, (mode - low) / (high - low), (high - mode) / (high - low)

    @property
    def mean(self) -> Tensor:
        return (self._given("low") + self._given("mode") + self._given("high")) / 3

    @property
    def std(self) -> Tensor:
        width, left, right = self._sides()
        return width * ((1 - left * right) / 18).sqrt()

    @staticmethod
    def _mass(distance: Tensor, near: Tensor, far: Tensor) -> Tensor:
        """The probability within `distance` of one end of a unit triangle."""
        rising, falling = distance.clamp(min=0).minimum(near), (distance - near).clamp(min=0).minimum(far)
        return (rising**2 / near.clamp(min=TINY) + falling * (2 - falling / far.clamp(min=TINY))).clamp(max=1)

    @staticmethod
    def _distance(p: Tensor, near: Tensor, far: Tensor) -> Tensor:
        """The inverse of `_mass`."""
        rising = p <= near
        root = torch.where(rising, p * near, (1 - p) * far).sqrt()
        return torch.where(rising, root, (near + p * far) / (1 + root))

    def _cdf(self, x: Tensor) -> Tensor:
        width, left, right = self._sides()
        return self._mass((x - self._given("low")) / width, left, right)

    def _sf(self, x: Tensor) -> Tensor:
        width, left, right = self._sides()
        return self._mass((self._given("high") - x) / width, right, left)

    def _icdf(self, p: Tensor) -> Tensor:
        return torch.lerp(self._given("low"), self._given("high"), self._distance(p, *self._sides()[1:]))

    def _isf(self, p: Tensor) -> Tensor:
        return torch.lerp(self._given("high"), self._given("low"), self._distance(p, *self._sides()[:0:-1]))

    def _log_prob(self, x: Tensor) -> Tensor:
        low, mode, high = self._state().values()
        rising = (x < mode) | (mode == high)
        height = torch.where(rising, x - low, high - x) / torch.where(rising, mode - low, high - mode)
        return within((height > 0) & (height <= 1), (2 * height.clamp(min=TINY) / (high - low)).log(), x)

    def _breaks(self) -> Tensor:
        return normal_score(*self._sides()[1:]).reshape(1)


class Constant(Parametric):
    """An input that never varies."""

    discrete = True

    def __init__(self, value: float | Tensor) -> None:
        super().__init__(value=value)

    @property
    def mean(self) -> Tensor:
        return self._given("value")

    @property
    def std(self) -> Tensor:
        return torch.zeros_like(self.mean)

    def _from_normal(self, u: Tensor) -> Tensor:
        return self.mean + 0 * normal_cdf(u)

    def _to_normal(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _cdf(self, x: Tensor) -> Tensor:
        return torch.where(x.isnan(), x, (x >= self.mean).double())

    def _sf(self, x: Tensor) -> Tensor:
        return 1 - self._cdf(x)

    def _cdf_below(self, x: Tensor) -> Tensor:
        return (x > self.mean).double()

    def _log_prob(self, x: Tensor) -> Tensor:
        return within(x == self.mean, self.std, x)

    def _draw_density(self, panel: Any, **style: Any) -> None:
        panel.axvline(float(self.mean.detach()), **style)
