"""Skewed outputs, whose variance lies in a tail that few runs reach, so that a cross-validation flatters their fit.

A fit of the logarithm needs far lower degrees. It is taken where the output is positive and the plain fit fails.
Elsewhere it is a second opinion, on fresh points, of how wrong the plain fit is.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchuq._core.errors import InputError, warn_inaccurate
from torchuq.chaos.expansion import PolynomialChaos
from torchuq.distributions.designs import midpoint_design
from torchuq.distributions.inputs import Inputs

Scale: TypeAlias = Literal["auto", "raw", "log"]
FitLogarithms: TypeAlias = Callable[[Tensor], PolynomialChaos]
"""From positive outputs `(n, m)` to their expansion on the log scale."""

_SKEWED = 0.75  # The skewness of a lognormal with a cov of 0.25, under which polynomials of low degree do well.
_NEARLY_EXACT = 1e-10  # An error that stays negligible though a tail were to magnify it a million times.
_CLEARLY_BETTER = 0.5  # A ratio of cross-validated errors that is more than their own noise.
_NOTABLE_ERROR = 1e-2  # Of the variance. A plain fit that is better than this, and stays positive, is kept.
_FAR_WORSE = 4.0  # A second opinion with this many times the plain fit's flattered error is not worth having.
_MOST_SPREAD = 10.0  # A fit whose std is more than this many times the runs' has run away in a tail.
# The runs over their kurtosis is about how many of them carry the variance. With bounded inputs and so many, a
# cross-validation sees the tail, and needs no second opinion. The number is empirical.
_WELL_SAMPLED = 50
_FRESH_POINTS = 2**14
_MOST_OUTPUTS = 12  # More are a field, which is fitted through its principal components.
_NEGATIVE_TAIL = 1e-4  # A probability of a negative value that a reliability analysis would meet.
_GAPS = (-2, 1, 61)  # A logarithm starts from 0.01 to 10 times as far below the least run as the median is above it.


def better_scale(
    raw: PolynomialChaos, x: Tensor, y: Tensor, fit: FitLogarithms, *, may_switch: bool
) -> PolynomialChaos:
    """The expansion to return: one on the log scale, or `raw` with an error that allows for its tails.

    Args:
        raw: the fit of the outputs as they are.
        x: the runs' points, `(n, d)`.
        y: their outputs, `(n, m)`.
        fit: how to fit logarithms.
        may_switch: whether the log scale may be taken.
    """
    assert raw.residual_std is not None
    raw_errors = raw.residual_std.flatten().square()
    standardised = (y - y.mean(0)) / y.std(0)
    skewness = standardised.pow(3).mean(0).nan_to_num(0)
    is_suspect = (skewness.abs() > _SKEWED) & (raw_errors > _NEARLY_EXACT * y.var(0))
    if y.shape[1] > _MOST_OUTPUTS or not is_suspect.any():
        return raw
    fresh = raw.inputs.from_normal(midpoint_design(_FRESH_POINTS, len(raw.inputs), 0, y.device))
    raw_values = raw(fresh).reshape(len(fresh), -1)
    is_life_like = is_suspect & (skewness > 0) & (y > 0).all(0)
    turns_negative = is_life_like & ((raw_values <= 0).double().mean(0) > _NEGATIVE_TAIL)

    if may_switch and (y > 0).all():
        rival = _try(fit, y)
        if rival is not None:
            errors = _errors_at_runs(rival, y)
            disagreement = (raw_values - rival(fresh).reshape(len(fresh), -1)).square().mean(0)
            misses_tail = disagreement > _NOTABLE_ERROR * y.var(0)
            gains = (misses_tail & (errors < _CLEARLY_BETTER * raw_errors)) | (turns_negative & (errors < raw_errors))
            loses_nothing = errors < (raw_errors / _CLEARLY_BETTER).maximum(_NEARLY_EXACT * y.var(0))
            if (gains & is_life_like).any() and loses_nothing.all() and is_tame(rival, y):
                return rival

    if _are_bounded(raw.inputs):
        runs_in_tail = len(y) / standardised.pow(4).mean(0)
        is_suspect &= turns_negative | (runs_in_tail < _WELL_SAMPLED)
    signs = torch.where(skewness < 0, -1.0, 1.0)
    for column in is_suspect.nonzero()[:, 0].tolist():
        oriented = signs[column] * y[:, column : column + 1]
        origin = _origin_of_logarithm(raw.inputs.to_normal(x), oriented[:, 0])
        rival = _try(fit, oriented - origin)
        if rival is None or _errors_at_runs(rival, oriented - origin) > _FAR_WORSE * raw_errors[column]:
            continue
        rival_variance = rival.variance
        if not _is_plausible(rival_variance.sqrt(), oriented):
            continue
        disagreement = signs[column] * raw_values[:, column] - (rival(fresh).flatten() + origin)
        squared_error = disagreement.square().mean()
        fraction = float(squared_error / rival_variance)  # An extreme run may have inflated the runs' own variance.
        if _CLEARLY_BETTER * squared_error > raw_errors[column] or _CLEARLY_BETTER * fraction > raw.error:
            raw_errors[column] = raw_errors[column].maximum(squared_error)
            raw.error = max(raw.error, fraction)
        if turns_negative[column]:
            warn_inaccurate(
                "an output is positive and skewed in every run, and its expansion turns negative. If it cannot, fit it "
                "by itself with scale='log'"
            )
    raw.residual_std = raw_errors.sqrt().reshape(raw.residual_std.shape)
    return raw


def _are_bounded(inputs: Inputs) -> bool:
    """Whether every input has two ends, so that no tail lies far beyond the runs."""
    return inputs.independent and all(math.isfinite(end) for marginal in inputs.marginals for end in marginal.support)


def is_tame(logarithmic: PolynomialChaos, y: Tensor) -> bool:
    """Whether a fit on the log scale has a spread that the runs `(n, m)` make plausible."""
    return _is_plausible(logarithmic.std, y)


def _is_plausible(std: Tensor, y: Tensor) -> bool:
    spread = y.std(0) + _NEARLY_EXACT**0.5 * y.abs().amax(0)
    return bool((std.flatten() <= _MOST_SPREAD * spread).all())


def _try(fit: FitLogarithms, y: Tensor) -> PolynomialChaos | None:
    try:
        expansion = fit(y)
    except InputError:  # A run outside an input's range has no normal score.
        return None
    is_constant = len(expansion.basis) == 1  # It then says nothing of the tails, and has no variance to compare with.
    return None if is_constant else expansion


def _errors_at_runs(logarithmic: PolynomialChaos, y: Tensor) -> Tensor:
    """Its cross-validated mean squared errors in the outputs' own units, to set beside those of a plain fit."""
    assert logarithmic.residual_std is not None
    return logarithmic.residual_std.flatten().square() * y.square().mean(0)


def _origin_of_logarithm(scores: Tensor, y: Tensor) -> float:
    """The shift under which the logarithm of `y` `(n,)` is most nearly linear in the runs' normal `scores` `(n, d)`.

    It has the highest likelihood, as in Box and Cox, 1964, "An analysis of transformations".
    """
    y = y.cpu()
    origins = y.min() - ((y.median() - y.min()) or y.std()) * torch.logspace(*_GAPS, dtype=torch.float64)
    logarithms = (y[:, None] - origins).log()
    residuals = logarithms - logarithms.mean(0)
    if len(y) > 2 * scores.shape[1]:  # Otherwise it is only made most nearly normal.
        finite = scores.cpu().nan_to_num(0, 0, 0)
        directions = torch.linalg.qr(finite - finite.mean(0)).Q
        residuals = residuals - directions @ (directions.T @ residuals)
    return float(origins[(residuals.norm(dim=0).log() + logarithms.mean(0)).nan_to_num(torch.inf).argmin()])
