"""Laws whose quantiles have no closed form. SciPy computes them on the host; gradients come from the density."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchuq._core.arrays import to_numpy
from torchuq._core.errors import InputError
from torchuq._core.gaussian import TINY, normal_cdf, normal_log_pdf
from torchuq.distributions.parametric import Parametric, one_form, within

# The step that balances truncation against round-off in a central difference.
_STEP = torch.finfo(torch.float64).eps ** (1 / 3)


class _OnHost(torch.autograd.Function):
    """`function(values, *parameters)` in NumPy.

    Its derivative in `values` is `slope(values, result)`, which may be differentiated again. Those in the
    parameters are central differences with the given `steps`.
    """

    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Any], slope: Any, steps: list[float], values: Tensor, *parameters: Tensor
    ) -> Tensor:
        def evaluate(numbers: np.ndarray) -> Tensor:
            with np.errstate(all="ignore"):
                return torch.from_numpy(np.array(function(to_numpy(values), *numbers), dtype=float)).to(values.device)

        ctx.evaluate, ctx.slope, ctx.steps = evaluate, slope, steps
        ctx.numbers = np.array([float(parameter.detach()) for parameter in parameters])
        result = evaluate(ctx.numbers)
        ctx.save_for_backward(values, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        gradients = [None, None, None, gradient * ctx.slope(*ctx.saved_tensors) if ctx.needs_input_grad[3] else None]
        for needed, step in zip(ctx.needs_input_grad[4:], np.diag(ctx.steps), strict=True):
            change = ctx.evaluate(ctx.numbers + step) - ctx.evaluate(ctx.numbers - step) if needed else None
            gradients.append(None if change is None else (gradient * change).sum() / (2 * step.sum()))
        return tuple(gradients)


class _HostLaw(Parametric):
    """A law that defines `_host` and `_log_prob`."""

    stackable = False

    def _host(self, function: str, values: np.ndarray, *parameters: float) -> np.ndarray:
        """SciPy's "cdf", "sf", "ppf" or "isf", with the parameters that `_host_parameters` gives."""
        raise NotImplementedError

    def _host_parameters(self) -> list[Tensor]:
        return list(self._state().values())

    def _apply_host(self, function: Callable[..., Any], values: Tensor, slope: Callable[..., Tensor]) -> Tensor:
        parameters = self._host_parameters()
        steps = [_STEP * (abs(float(parameter.detach())) or 1.0) for parameter in parameters]
        return _OnHost.apply(function, slope, steps, values, *parameters)

    def _named(self, function: str, values: Tensor, slope: Callable[..., Tensor]) -> Tensor:
        return self._apply_host(lambda *arguments: self._host(function, *arguments), values, slope)

    def _cdf(self, x: Tensor) -> Tensor:
        return self._named("cdf", x, lambda x, _: self._log_prob(x).exp())

    def _sf(self, x: Tensor) -> Tensor:
        return self._named("sf", x, lambda x, _: -self._log_prob(x).exp())

    def _icdf(self, p: Tensor) -> Tensor:
        return self._named("ppf", p, lambda _, x: (-self._log_prob(x)).exp())

    def _isf(self, p: Tensor) -> Tensor:
        return self._named("isf", p, lambda _, x: -(-self._log_prob(x)).exp())

    def _from_normal(self, u: Tensor) -> Tensor:
        def quantile(scores: np.ndarray, *parameters: float) -> np.ndarray:
            tail = np.asarray(normal_cdf(-torch.as_tensor(scores).abs()).clamp(min=TINY))
            x, lower = np.empty_like(tail), scores < 0
            x[lower] = self._host("ppf", tail[lower], *parameters)
            x[~lower] = self._host("isf", tail[~lower], *parameters)
            return x

        return self._apply_host(quantile, u, lambda u, x: (normal_log_pdf(u) - self._log_prob(x)).exp())


class Gamma(_HostLaw):
    """The gamma distribution. Give `shape` with `scale` or `rate`, or give `mean` and `std`."""

    def __init__(
        self,
        shape: float | Tensor | None = None,
        *,
        scale: float | Tensor | None = None,
        rate: float | Tensor | None = None,
        mean: float | Tensor | None = None,
        std: float | Tensor | None = None,
    ) -> None:
        forms: list[tuple[str, ...]] = [("shape", "scale"), ("shape", "rate"), ("mean", "std")]
        given = one_form("Gamma", forms, shape=shape, scale=scale, rate=rate, mean=mean, std=std)
        super().__init__(**given, positive=tuple(given))

    def _host_parameters(self) -> list[Tensor]:
        """The shape and the scale."""
        given = self._state()
        if "mean" in given:
            return [(given["mean"] / given["std"]) ** 2, given["std"] ** 2 / given["mean"]]
        return [given["shape"], given["scale"] if "scale" in given else 1 / given["rate"]]

    @property
    def mean(self) -> Tensor:
        shape, scale = self._host_parameters()
        return shape * scale

    @property
    def std(self) -> Tensor:
        shape, scale = self._host_parameters()
        return shape.sqrt() * scale

    def _host(self, function: str, values: np.ndarray, *parameters: float) -> np.ndarray:
        shape, scale = parameters
        if function in ("cdf", "sf"):
            return (special.gammainc if function == "cdf" else special.gammaincc)(shape, values.clip(min=0) / scale)
        return scale * (special.gammaincinv if function == "ppf" else special.gammainccinv)(shape, values)

    def _log_prob(self, x: Tensor) -> Tensor:
        shape, scale = self._host_parameters()
        z = x.clamp(min=0) / scale
        return within((x >= 0) & (x < math.inf), torch.xlogy(shape - 1, z) - z - shape.lgamma() - scale.log(), x)


class Beta(_HostLaw):
    """The beta distribution from `low` to `high`. Give the exponents `alpha` and `beta`, or `mean` and `std`."""

    def __init__(
        self,
        alpha: float | Tensor | None = None,
        beta: float | Tensor | None = None,
        low: float | Tensor = 0.0,
        high: float | Tensor = 1.0,
        *,
        mean: float | Tensor | None = None,
        std: float | Tensor | None = None,
    ) -> None:
        given = one_form("Beta", [("alpha", "beta"), ("mean", "std")], alpha=alpha, beta=beta, mean=mean, std=std)
        super().__init__(**given, low=low, high=high, positive=("alpha", "beta", "std"))
        self._check_order("low", "high")
        if not all(exponent > 0 for exponent in self._host_parameters()[:2]):
            raise InputError(f"Beta needs std² < (mean - low)(high - mean), got {self.extra_repr()}")

    def _host_parameters(self) -> list[Tensor]:
        """The two exponents and the two ends."""
        first, second, low, high = self._state().values()
        if "mean" in self.parameter_names:
            total = (first - low) * (high - first) / second**2 - 1
            first, second = total * (first - low) / (high - low), total * (high - first) / (high - low)
        return [first, second, low, high]

    @property
    def mean(self) -> Tensor:
        alpha, beta, low, high = self._host_parameters()
        return torch.lerp(low, high, alpha / (alpha + beta))

    @property
    def std(self) -> Tensor:
        alpha, beta, low, high = self._host_parameters()
        return (high - low) * (alpha * beta / (alpha + beta + 1)).sqrt() / (alpha + beta)

    def _host(self, function: str, values: np.ndarray, *parameters: float) -> np.ndarray:
        alpha, beta, start, end = parameters
        if function in ("sf", "isf"):
            alpha, beta, start, end = beta, alpha, end, start
        if function in ("cdf", "sf"):
            return special.betainc(alpha, beta, np.clip((values - start) / (end - start), 0, 1))
        # SciPy's inverse can fail in the far tail, where the leading term of the series is already exact.
        leading = np.exp((np.log(values) + np.log(alpha) + special.betaln(alpha, beta)) / alpha)
        exact = leading * (1 + beta) < 1e-16
        share = np.where(exact, leading, special.betaincinv(alpha, beta, np.where(exact, 0.5, values)))
        return start + (end - start) * np.where(np.isnan(share), leading, share)

    def _log_prob(self, x: Tensor) -> Tensor:
        alpha, beta, low, high = self._host_parameters()
        left, right = (x - low) / (high - low), (high - x) / (high - low)
        constant = (alpha + beta).lgamma() - alpha.lgamma() - beta.lgamma() - (high - low).log()
        log_density = torch.xlogy(alpha - 1, left.clamp(0, 1)) + torch.xlogy(beta - 1, right.clamp(0, 1)) + constant
        return within((left >= 0) & (right >= 0), log_density, x)


class SciPyLaw(_HostLaw):
    """A continuous `scipy.stats` family with its parameters. `Inputs` makes one from a frozen distribution."""

    def __init__(self, family: Any, **parameters: float | Tensor) -> None:
        from scipy import stats

        super().__init__(**parameters)  # type: ignore[arg-type]
        self.family: Any = getattr(stats, family, None) if isinstance(family, str) else family
        if not isinstance(self.family, stats.rv_continuous):
            raise InputError(f"{family!r} is not a continuous distribution of scipy.stats")
        if np.isnan(self._frozen().support()).any():
            raise InputError(f"scipy.stats.{self.family.name} does not allow {self.extra_repr()}")

    def _host_parameters(self) -> list[Tensor]:
        return [self._given(name) for name in self.parameter_names]

    def _keywords(self, parameters: Any) -> dict[str, float]:
        return dict(zip(self.parameter_names, map(float, parameters), strict=True))

    def _frozen(self) -> Any:
        return self.family(**self._keywords(parameter.detach() for parameter in self._host_parameters()))

    def _state(self) -> dict[str, Any]:
        from scipy import stats

        known = type(getattr(stats, str(self.family.name), None)) is type(self.family)
        return {"family": self.family.name if known else self.family, **super()._state()}

    @property
    def mean(self) -> Tensor:
        return self._tensor(self._frozen().mean(), "mean")

    @property
    def std(self) -> Tensor:
        return self._tensor(self._frozen().std(), "std")

    def _host(self, function: str, values: np.ndarray, *parameters: float) -> np.ndarray:
        return getattr(self.family, function)(values, **self._keywords(parameters))

    def _log_prob(self, x: Tensor) -> Tensor:
        def slope(x: Tensor, _: Tensor) -> Tensor:
            step = _STEP * float(np.diff(self._frozen().interval(0.5))[0])
            return (self._log_prob(x + step) - self._log_prob(x - step)) / (2 * step)

        return self._named("logpdf", x, slope)

    def extra_repr(self) -> str:
        values = self._keywords(parameter.detach() for parameter in self._host_parameters())
        return ", ".join([repr(self.family.name), *(f"{name}={value:.6g}" for name, value in values.items())])
