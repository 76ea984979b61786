"""A- and B-basis values: lower bounds on a strength's 1% and 10% quantiles, with 95% confidence."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import integrate, optimize, special
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_vector, to_numpy
from torchuq._core.errors import InputError, check_choice
from torchuq._core.figures import INK, ORANGE, new_figure
from torchuq._core.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONFIDENCE = 0.95
_SHARE_BELOW = {"A": 0.01, "B": 0.10}


class BasisValue(Result):
    """A `value` that 99% (A) or 90% (B) of the population exceeds, with 95% confidence, by the named `method`."""

    value: float
    basis: str
    method: str
    count: int
    samples: Tensor

    def plot(self) -> "Figure":
        """The measurements' CDF, and the basis value."""
        figure, (panel,) = new_figure(height=3)
        panel.plot(np.sort(to_numpy(self.samples)), (np.arange(self.count) + 0.5) / self.count, "o", color=INK)
        panel.axvline(self.value, color=ORANGE, label=f"{self.basis}-basis, {self.method}")
        panel.set(xlabel="Value", ylabel="Cumulative share of the tests")
        panel.legend(frameon=False, loc="lower right")
        return figure

    def _headline(self) -> dict[str, Any]:
        return {f"{self.basis}-basis value": self.value, "Method": self.method, "Tests": self.count}


def basis_value(
    samples: ArrayLike,
    basis: Literal["A", "B"] = "B",
    method: Literal["normal", "lognormal", "weibull", "nonparametric"] = "normal",
) -> BasisValue:
    """The basis value of independent measurements from one population, as in the handbook CMH-17.

    It does not test the chosen distribution, nor for differences between batches. "nonparametric" uses an order
    statistic from 29 (B) or 299 (A) samples up, and Hanson and Koopmans' method below that.
    """
    check_choice("basis", basis, _SHARE_BELOW)
    check_choice("method", method, ("normal", "lognormal", "weibull", "nonparametric"))
    tests = as_vector(samples, "samples", at_least=2).detach().clone()
    x, share, name = np.sort(to_numpy(tests)), _SHARE_BELOW[basis], str(method)
    rank = int((special.bdtrc(np.arange(len(x)), len(x), share) >= _CONFIDENCE).sum())
    if x[0] == x[-1]:
        raise InputError(f"all the samples equal {x[0]:g}, so they say nothing of the scatter")
    if method == "normal":
        value = _normal(x, share)
    elif method == "nonparametric" and rank:
        value, name = x[rank - 1], "order statistic"
    elif x[0] <= 0:
        raise InputError(f"method={method!r} needs positive samples, got {x[0]:g}")
    elif method == "nonparametric":
        value, name = math.exp(_hanson_koopmans(np.log(x), share)), "Hanson-Koopmans"
    else:
        value = math.exp((_normal if method == "lognormal" else _weibull)(np.log(x), share))
    return BasisValue(value=float(value), basis=basis, method=name, count=len(x), samples=tests)


def _normal(x: np.ndarray, share: float) -> float:
    from scipy import stats

    root = math.sqrt(len(x))
    return x.mean() - x.std(ddof=1) * stats.nct.ppf(_CONFIDENCE, len(x) - 1, -special.ndtri(share) * root) / root


def _weibull(logs: np.ndarray, share: float) -> float:
    """The handbook's formula for its factor V from 16 samples up; Lawless's exact conditional bound below that."""
    count, z = len(logs), (logs - logs.mean()) / logs.std()
    shape = optimize.brentq(lambda k: special.softmax(k * z) @ z - 1 / k, 1e-3, 1e3)
    location = (special.logsumexp(shape * z) - math.log(count)) / shape
    reduced = math.log(-math.log1p(-share))
    if count >= 16:
        if share == _SHARE_BELOW["B"]:
            factor = 3.803 + math.exp(1.79 - 0.516 * math.log(count) + 5.1 / (count - 1))
        else:
            factor = 6.649 + math.exp(2.55 - 0.526 * math.log(count) + 4.76 / count)
        bound = reduced - factor / math.sqrt(count)
    else:
        residuals, ratios = shape * (z - location), np.geomspace(1e-7, 60, 4000)
        log_sums = special.logsumexp(ratios[:, None] * residuals, axis=1)
        weights = special.softmax((count - 1) * np.log(ratios) + ratios * residuals.sum() - count * log_sums)

        def confidence(t: float) -> float:
            return weights @ special.gammainc(count, np.exp((reduced - t * ratios + log_sums).clip(max=50)))

        bound = optimize.brentq(lambda t: confidence(t) - _CONFIDENCE, -1e5, 10)
    return logs.mean() + logs.std() * (location + bound / shape)


def _hanson_koopmans(logs: np.ndarray, share: float) -> float:
    """Extrapolate from the j-th smallest value through the smallest.

    For an A-basis j is the last. For a B-basis it is the one with the least bias on normal data (Vangel, "One-sided
    nonparametric tolerance limits").
    """
    count = len(logs)

    def density(j: int, v: np.ndarray) -> np.ndarray:
        return np.exp(special.xlogy(j - 1, v) + special.xlog1py(count - j, -v) - special.betaln(j, count - j + 1))

    def factor(j: int) -> float:
        def missed(z: float) -> float:
            return integrate.quad(lambda v: density(j, v) * (1 - (share / v) ** (1 / z)) ** (j - 1), share, 1)[0]

        return optimize.brentq(lambda z: missed(z) - (1 - _CONFIDENCE), 0.5, 200)

    def expected(j: int) -> float:
        u = np.linspace(-8, 8, 801)
        return np.average(u, weights=density(j, special.ndtr(u)) * np.exp(-(u**2) / 2))

    def bias(j: int) -> float:
        return abs(expected(j) + factor(j) * (expected(1) - expected(j)) - special.ndtri(share))

    j = count if share == _SHARE_BELOW["A"] else min(range(2, count + 1), key=bias)
    if logs[j - 1] == logs[0]:
        raise InputError(f"the {j} smallest samples are equal, so Hanson and Koopmans' method cannot extrapolate")
    return logs[j - 1] + factor(j) * (logs[0] - logs[j - 1])
