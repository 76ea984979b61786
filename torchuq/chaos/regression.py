"""Polynomial chaos by least squares, from runs at any points."""

from typing import Literal

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_count, as_points, as_tensor, column_names
from torchuq._core.errors import InputError, check_choice, warn_inaccurate
from torchuq._core.limits import ARRAY_VALUES, check_limit
from torchuq.chaos.basis import Basis, Space, degree_caps, germ
from torchuq.chaos.expansion import PolynomialChaos
from torchuq.chaos.indices import count_terms, total_degree
from torchuq.chaos.projection import POOR_ERROR
from torchuq.distributions.inputs import Inputs, check_inputs

_HIGHEST_TRIED, _MOST_TERMS_TRIED, _PATIENCE = 20, 3000, 3


def regress(
    x: ArrayLike,
    y: ArrayLike,
    inputs: Inputs,
    degree: int | None = None,
    solver: Literal["auto", "ols"] = "auto",
    *,
    space: Space = "physical",
) -> PolynomialChaos:
    """Fit an expansion to runs. Its `error` is the corrected leave-one-out error, as a share of the variance.

    Args:
        x: the points, `(n, d)`. They should cover the inputs' distribution, but need not follow it.
        y: the outputs, `(n,)` or `(n, m)`. Rows with NaN are failed runs: they are left out, with a warning.
        inputs: the distribution under which the moments and Sobol indices are wanted.
        degree: the total degree. By default, the one with the least error.
        solver: "ols" is ordinary least squares, which needs more runs than terms; "auto" leaves the choice open.
        space: as in `project`.
    """
    check_choice("solver", solver, ("auto", "ols"))
    points = as_points(x, "x", columns=check_inputs(inputs).names, device=inputs.device).detach()
    outputs = as_tensor(y, "y", device=inputs.device, finite=False).detach()
    if outputs.ndim not in (1, 2) or len(outputs) != len(points) or not len(points):
        raise InputError(f"y must have one row for each of the {len(points)} points, got shape {tuple(outputs.shape)}")
    worked = outputs.reshape(len(points), -1).isfinite().all(1)
    if failures := int((~worked).sum()):
        warn_inaccurate(f"{failures} of {len(points)} runs have no output. Where they lie, the expansion extrapolates")
    runs = (points[worked], outputs[worked], inputs)
    best = _search(*runs, space) if degree is None else _fit(*runs, as_count(degree, "degree"), space)
    if not best.error <= POOR_ERROR:
        warn_inaccurate(f"the expansion misses about {best.error:.0%} of the variance: add runs, or change the degree")
    best.calls, best.failures, best.output_names = len(points), failures, list(column_names(y) or ()) or None
    return best


def _search(x: Tensor, y: Tensor, inputs: Inputs, space: Space) -> PolynomialChaos:
    best = _fit(x, y, inputs, 1, space)
    for degree in range(2, _HIGHEST_TRIED + 1):
        too_large = count_terms([degree] * len(inputs), degree) > _MOST_TERMS_TRIED
        if too_large or degree > best.degree + _PATIENCE or best.error < 1e-24:
            break
        try:
            best = min(best, _fit(x, y, inputs, degree, space), key=lambda pce: pce.error)
        except InputError:  # The runs do not support this degree, and so no higher one.
            break
    return best


def _fit(x: Tensor, y: Tensor, inputs: Inputs, degree: int, space: Space) -> PolynomialChaos:
    terms, count = count_terms(degree_caps(inputs, degree), degree), len(x)
    if terms >= count:
        raise InputError(
            f"degree {degree} has {terms:,} terms, and least squares needs more runs than that; got {count}"
        )
    check_limit("design matrix values", terms * count, ARRAY_VALUES, "lower the degree")
    variables = germ(inputs, degree, space)
    basis = Basis(variables, total_degree(variables.caps, degree))
    q, r = torch.linalg.qr(basis(x))
    if not r.diagonal().abs().min() > 1e-10 * r[0, 0].abs():
        raise InputError(f"the points do not determine an expansion of degree {degree}: an input takes too few values")
    columns = y.reshape(count, -1)
    centre = columns.median(0).values
    centred = columns - centre
    inverse = torch.linalg.solve_triangular(r, torch.eye(terms, dtype=r.dtype, device=r.device), upper=True)
    projected = q.T @ centred
    coefficients = inverse @ projected
    coefficients[0] += centre
    left_out = (centred - q @ projected) / (1 - q.square().sum(1, keepdim=True)).clamp(min=1e-15)
    # Chapelle, Vapnik and Bengio's correction, "Model selection for small sample regression".
    correction = count / (count - terms) * (1 + inverse.square().sum())
    error = float((correction * left_out.square().mean(0) / centred.var(0)).nan_to_num().max())
    return PolynomialChaos(basis, coefficients.reshape(terms, *y.shape[1:]), error=error, error_method="leave-one-out")
