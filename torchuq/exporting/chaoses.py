"""Polynomial chaoses as products of a table's rows."""

import torch
from torch import Tensor, nn

from torchuq._core.errors import InputError
from torchuq.chaos.expansion import PolynomialChaos
from torchuq.chaos.germ import Germ
from torchuq.chaos.log_scale import exponential
from torchuq.distributions import (
    Cauchy,
    Constant,
    Gumbel,
    Logistic,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
    Weibull,
)
from torchuq.surrogates.kernel_methods.spectral_ridge import SpectralKernelRidge

# The families whose map to a normal score is a closed form. The others search a table, or call SciPy.
_CLOSED_FORMS = (Normal, LogNormal, Uniform, Gumbel, Logistic, Weibull, Triangular, Cauchy, Constant)


class GermGraph(nn.Module):
    """`Germ.from_physical`. An input that is its own germ variable may have any distribution."""

    def __init__(self, germ: Germ) -> None:
        super().__init__()
        inputs = germ.inputs
        dependence = inputs.dependence
        if any(germ.through_normal) and (dependence.copulas or dependence.conditionals):
            raise InputError(
                "its inputs have a copula or a conditional distribution, whose map to independent variables cannot "
                "be exported. Correlations can, and a GaussianProcess takes any inputs"
            )
        self.scores = {}
        for column, (name, marginal) in enumerate(inputs.items()):
            if not germ.through_normal[column]:
                continue
            if not isinstance(marginal, _CLOSED_FORMS):
                raise InputError(
                    f"it maps the input {name!r} to a normal variable, and that map has no closed form for a "
                    f"{type(marginal).__name__}. If the input is independent, fit with space='physical'; a "
                    "GaussianProcess takes any inputs"
                )
            self.scores[column] = marginal.to_normal
        self.decoupling = None
        if self.scores:
            # Correlations are linear in the scores, and leave the other inputs' columns alone.
            self.decoupling = dependence.decouple(torch.eye(len(inputs), dtype=torch.float64))
        self.through_normal = torch.tensor(germ.through_normal)

    def forward(self, x: Tensor) -> Tensor:
        """The germ `(n, d)` at physical points."""
        if self.decoupling is None:
            return x
        columns = [
            self.scores[place](column) if place in self.scores else torch.zeros_like(column)
            for place, column in enumerate(x.unbind(1))
        ]
        return torch.where(self.through_normal, torch.stack(columns, 1) @ self.decoupling, x)


class ChaosGraph(nn.Module):
    """`PolynomialChaos.predict`."""

    def __init__(self, chaos: PolynomialChaos) -> None:
        super().__init__()
        germ = chaos.basis.germ
        self.germ = GermGraph(germ)
        self.table = germ.table
        self.factors = [rows.long().contiguous() for rows in chaos.basis.slots.T]
        self.coefficients = chaos.coefficients.detach().reshape(len(chaos.basis), -1).clone()
        self.output_shape = tuple(chaos.coefficients.shape[1:])
        self.logarithmic = chaos.logarithmic
        std = chaos.std * chaos.error**0.5 if chaos.residual_std is None else chaos.residual_std
        self.std = std.detach().flatten().clone()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the std."""
        mean = self.terms(x).T @ self.coefficients
        if self.logarithmic:
            mean = exponential(mean)
        std = self.std * (mean if self.logarithmic else torch.ones_like(mean))
        return mean.reshape(-1, *self.output_shape), std.reshape(-1, *self.output_shape)

    def terms(self, x: Tensor) -> Tensor:
        """The basis at physical points, `(terms, n)`."""
        table = self.table(self.germ(x))
        terms = table.index_select(0, self.factors[0])
        for rows in self.factors[1:]:
            terms = terms * table.index_select(0, rows)
        return terms


class SpectralGraph(nn.Module):
    """`SpectralKernelRidge.predict`."""

    def __init__(self, model: SpectralKernelRidge, expansion: PolynomialChaos) -> None:
        super().__init__()
        self.chaos = ChaosGraph(expansion)
        self.spectrum = model.spectrum.clone()
        self.explained = model.explained.clone()
        self.floor = model.floor.clone()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the std."""
        terms = self.chaos.terms(x)
        mean = terms.T @ self.chaos.coefficients
        explained = torch.stack([(rows @ terms).square().sum(0) for rows in self.explained])
        variance = (self.spectrum @ terms.square() - explained).clamp(min=0).T + self.floor
        shape = self.chaos.output_shape
        return mean.reshape(-1, *shape), variance.sqrt().reshape(-1, *shape)
