"""Stand-ins for operations that cannot be traced, that ONNX lacks, or that its exporter would round."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The exporter to ONNX rounds a Python number in these to float32, and keeps a tensor as it is.
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "truediv", "lt", "le", "gt", "ge", "eq", "ne", "where", "clamp"}
_ARITHMETIC |= {"radd", "rmul", "rdiv", "rtruediv"}

_SERIES_BELOW = 1e-5  # Two terms of the series of log1p and expm1 then give ten digits, as the plain forms do above.
_LARGEST_ROOT = 38.0  # The root of -2 log p for the smallest float64.
_QUANTILE_DEGREE = 20  # It gives the normal quantile to 1e-10.


class Portable(TorchFunctionMode):
    """While it is active, torch's operations are replaced by ones that give the same values in any runtime."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = kwargs or {}
        name = getattr(function, "__name__", "").strip("_") if _is_out_of_place(function) else ""
        if name in _STAND_INS:
            with Portable():
                return _STAND_INS[name](*args, **keywords)
        if name in _ARITHMETIC and any(isinstance(value, Tensor) and value.dtype == torch.float64 for value in args):
            return function(*map(_exact, args), **{key: _exact(value, key) for key, value in keywords.items()})
        return function(*args, **keywords)


def _is_out_of_place(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    return name.endswith("__") or not name.endswith("_")


def _exact(value: Any, keyword: str = "") -> Any:
    is_number = type(value) in (int, float) and keyword != "alpha"
    return torch.tensor(value, dtype=torch.float64) if is_number else value


def _equal(a: Tensor, b: Tensor) -> bool:
    """GPyTorch asks this only to take a short cut, and a trace has no values to compare."""
    return a is b


def _distances(a: Tensor, b: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    differences = (a.unsqueeze(-2) - b.unsqueeze(-3)).abs()
    return differences.pow(p).sum(-1).pow(1 / p)


def _add_product(x: Tensor, a: Tensor, b: Tensor, *, value: float = 1) -> Tensor:
    return x + value * a * b


def _log1p(x: Tensor) -> Tensor:
    return torch.where(x.abs() < _SERIES_BELOW, x - x * x / 2, (1 + x).log())


def _expm1(x: Tensor) -> Tensor:
    return torch.where(x.abs() < _SERIES_BELOW, x + x * x / 2, x.exp() - 1)


def _log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp(max=0) - (1 + (-x.abs()).exp()).log()


_LOG_ROOT_RANGE = (math.log(2 * math.log(2)) / 2, math.log(_LARGEST_ROOT))


@functools.cache
def _quantile_coefficients() -> list[float]:
    """The polynomial that gives -Φ⁻¹(p) / t, where t² = -2 log p, from log t scaled to [-1, 1]."""

    def ratio(log_root: np.ndarray) -> np.ndarray:
        root = np.exp(log_root)
        return -special.ndtri_exp(-(root**2) / 2) / root

    series = np.polynomial.Chebyshev.interpolate(ratio, _QUANTILE_DEGREE, _LOG_ROOT_RANGE)
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _normal_quantile(p: Tensor) -> Tensor:
    root = (-2 * torch.minimum(p, 1 - p).log()).sqrt()
    low, high = _LOG_ROOT_RANGE
    scaled = (2 * root.log() - (low + high)) / (high - low)
    coefficients = torch.tensor(_quantile_coefficients(), dtype=p.dtype)
    powers = scaled.unsqueeze(-1) ** torch.arange(_QUANTILE_DEGREE + 1).to(p.dtype)
    distance = root * (powers * coefficients).sum(-1)
    return torch.where(p < 0.5, -distance, distance)


_STAND_INS: dict[str, Callable[..., Any]] = {
    "equal": _equal,
    "addcmul": _add_product,
    "cdist": _distances,
    "log1p": _log1p,
    "expm1": _expm1,
    "log_sigmoid": _log_sigmoid,
    "special_ndtri": _normal_quantile,
}
