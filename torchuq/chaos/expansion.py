"""A polynomial chaos expansion."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchuq._core.arrays import ArrayLike, as_count, as_points, chunks
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.errors import InputError
from torchuq._core.limits import ARRAY_VALUES, check_limit
from torchuq._core.names import Output, select_outputs
from torchuq._core.result import Reportable, plain
from torchuq.chaos.basis import Basis
from torchuq.chaos.log_scale import LogStatistics, exponential
from torchuq.chaos.state import describe_parts, holds_parts, rebuild_parts
from torchuq.chaos.statistics import (
    DISTRIBUTION_SAMPLES,
    column_coefficients,
    constant_outputs,
    even_germ_sample,
    relative_bandwidth,
    variance_fractions,
)
from torchuq.distributions import Constant, Inputs, Marginal, QuantileSpline
from torchuq.distributions.designs import Design, DesignSequence
from torchuq.distributions.discrete import with_codes
from torchuq.distributions.kernel_density import smooth_sample
from torchuq.distributions.state import DescribedModule, read_description
from torchuq.simulation.descriptions import Axes, OutputGroup, chosen_axes, chosen_units, group_outputs
from torchuq.simulation.indices import Groups, SobolIndices
from torchuq.simulation.output_figures import MOST_DRAWN, band_figure, distribution_figure, moments_headline
from torchuq.simulation.prediction import Prediction
from torchuq.simulation.sample_errors import widened_indices
from torchuq.simulation.sensitivity import independent_groups
from torchuq.simulation.surrogate_error import thinned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POOR_ERROR = 0.1  # An expansion that misses more of the variance than this has an error of a third of the std.
_MOST_SUMMARISED = 20  # With more outputs than this, Sobol indices would swamp a summary.
_UNINFORMATIVE_ERROR = 0.99  # An error that is as large as the std leaves a Sobol index anywhere.
_FURTHEST_KNOT = 8.0  # The normal score, a probability of 6e-16, to which a log-scale distribution stays positive.
_KNOTS = 321
_MOST_PAIRS = 10**6  # Second-order indices that are found unasked: 8 MB of them.
_MOST_SAMPLED_PAIRS = 150  # On a log scale each takes a sample, and this many take about a second.
_SOBOL_CONFIDENCE = 0.95
_BAND_SAMPLES = 2048  # Places a 5% quantile to about a hundredth of a std, which is finer than a figure shows.


class PolynomialChaos(DescribedModule, Reportable):
    """y(x) = Σ_j c_j Ψ_j(x): a differentiable model whose moments and Sobol indices need no sampling.

    `project` and `regress` make one. It can stand in any analysis, which hands it its inputs by name. Loading a
    `state_dict` rebuilds it, whatever its degree and inputs were.

    Args:
        basis: the terms. `basis.indices` holds their degrees, `(terms, d)`, with the constant first.
        coefficients: shape `(terms,)`, or `(terms, m)` for `m` outputs. They become a parameter: call
            `requires_grad_()` to train them.
        error: the estimated mean squared error as a fraction of the variance (1 - Q²), at the worst output.
        error_method: how that was estimated.
        calls: the model runs that it was built from.
        failures: how many of those failed and were left out.
        output_names: the label of each output, if the model gives any.
        residual_std: each output's estimated error in its own units or, if `logarithmic`, that of its logarithm.
        output_units: the unit of each output and axis that has one.
        output_axes: the axis of each output that is a curve.
        training_points: those of its runs, by which an analysis tells whether it is extrapolating.
        logarithmic: whether the sum is the outputs' logarithm. Values, moments, indices and `error` are still those of
            the outputs themselves, but are integrated numerically.

    Each argument is also an attribute.
    """

    _accepts_other_names = True  # Inputs of other names are paired by position, with a warning.
    _plain_attributes = ("error", "error_method", "calls", "failures", "output_names", "output_units", "output_axes")
    _resizable = True
    residual_std: Tensor | None
    logarithmic = False

    def __init__(
        self,
        basis: Basis,
        coefficients: Tensor,
        *,
        error: float = math.nan,
        error_method: str = "none",
        calls: int = 0,
        failures: int = 0,
        output_names: list[str] | None = None,
        residual_std: Tensor | None = None,
        output_units: Mapping[str, str] | None = None,
        output_axes: Axes | None = None,
        training_points: Tensor | None = None,
        logarithmic: bool = False,
    ) -> None:
        super().__init__()
        if coefficients.ndim not in (1, 2) or len(coefficients) != len(basis) or basis.indices[0].any():
            raise InputError(
                f"coefficients must have a row for each of the {len(basis)} terms, the constant first; "
                f"got shape {tuple(coefficients.shape)}"
            )
        self.basis = basis
        self.coefficients = nn.Parameter(coefficients.detach().double().clone(), requires_grad=False)
        self.logarithmic = logarithmic
        self.error = error
        self.error_method = error_method
        self.calls = calls
        self.failures = failures
        self.output_names = output_names
        self.training_points = None if training_points is None else thinned(training_points)
        self.output_axes = chosen_axes(output_axes or {}, output_names)
        self.output_units = chosen_units(output_units or {}, self.output_axes, output_names)
        self.register_buffer("residual_std", None if residual_std is None else residual_std.clone())

    @property
    def inputs(self) -> Inputs:
        """The distribution under which the terms are orthonormal."""
        return self.basis.germ.inputs

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs, by which an analysis hands them over."""
        return self.inputs.names

    @property
    def degree(self) -> int:
        """The highest total degree of any term."""
        return int(self.basis.indices.sum(1).max())

    @property
    def mean(self) -> Tensor:
        """The mean of each output."""
        if self.logarithmic:
            return self._log_statistics().mean().reshape(self.coefficients.shape[1:])
        return self.coefficients[0].clone()

    @property
    def variance(self) -> Tensor:
        """The variance of each output."""
        if self.logarithmic:
            return self._log_statistics().variance().reshape(self.coefficients.shape[1:])
        return self.coefficients[1:].square().sum(0)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each output."""
        return self.variance.sqrt()

    @property
    def covariance(self) -> Tensor:
        """The covariance between the outputs, shape `(m, m)`."""
        if self.logarithmic:
            return self._log_statistics().covariance()
        varying = self._columns[1:]
        return varying.T @ varying

    def _log_statistics(self) -> LogStatistics:
        return LogStatistics(self.basis, self._columns)

    @property
    def _columns(self) -> Tensor:
        return column_coefficients(self.coefficients)

    @property
    def _width(self) -> int:
        return self._columns.shape[1]

    @property
    def _labels(self) -> list[str] | None:
        """The outputs' names, if there is one for each column. An old file may have one for a whole vector."""
        if self.output_names is None or len(self.output_names) != self._width:
            return None
        return self.output_names

    def forward(self, x: ArrayLike) -> Tensor:
        """Evaluate the expansion.

        Args:
            x: physical points, `(n, d)`. A frame, a one-row series or a dict is read by name.

        Returns:
            The outputs, `(n,)` or `(n, m)`.
        """
        return self._at_germ(self._germ_at(x))

    def _germ_at(self, x: ArrayLike) -> Tensor:
        if not isinstance(x, Tensor):
            x = with_codes(x, self.inputs.categories)
        points = as_points(x, "x", columns=self.inputs.names, device=self.coefficients.device, finite=False)
        return self.basis.germ.from_physical(points)

    def _at_germ(self, points: Tensor) -> Tensor:
        sums = self.basis.combine(points, self._columns).reshape(len(points), *self.coefficients.shape[1:])
        return exponential(sums) if self.logarithmic else sums

    def predict(self, x: ArrayLike) -> Prediction:
        """Evaluate the expansion as a surrogate.

        Args:
            x: physical points, `(n, d)`, as for a call.

        Returns:
            The outputs as its `mean`, with the estimated error as a `std` that is the same everywhere or, on the log
            scale, in proportion to the output.
        """
        mean = self(x)
        std = self.std * self.error**0.5 if self.residual_std is None else self.residual_std
        if self.logarithmic:
            std = std * mean
        return Prediction(mean=mean, std=std.expand_as(mean).clone())

    def error_std(self, x: ArrayLike) -> Tensor:
        """How far the expansion may be from the solver, which every analysis passes on to its interval.

        What it has left out is polynomials like its own, so the error grows in the tails as they do.

        Args:
            x: physical points, `(n, d)`, as for a call.

        Returns:
            A standard deviation for each output, `(n,)` or `(n, m)`. It is 0 if no error was estimated.
        """
        errors = (self.error_growth(x)[:, None] * self._typical_error().flatten()).reshape(
            -1, *self.coefficients.shape[1:]
        )
        return errors * self(x) if self.logarithmic else errors

    def error_growth(self, x: ArrayLike) -> Tensor:
        """How many times larger the error is at some points than where the inputs mostly lie.

        Args:
            x: physical points, `(n, d)`, as for a call.

        Returns:
            The root mean square of the terms at each, `(n,)`, and at least 1.
        """
        germ = self._germ_at(x)
        mean_squares = [self.basis.matrix(germ[rows]).square().mean(1) for rows in chunks(len(germ), len(self.basis))]
        return torch.cat(mean_squares).clamp(min=1).sqrt()

    def _typical_error(self) -> Tensor:
        """The root mean square error of each output, or of its logarithm."""
        return (self.std * self.error**0.5 if self.residual_std is None else self.residual_std).detach().nan_to_num(0)

    def relative_error(self) -> Tensor:
        """The estimated root mean square error of each output, over its standard deviation.

        Returns:
            One value an output, in the shape of `mean`.
        """
        if not self.logarithmic:
            return self._typical_error() / self.std.detach()
        x = self.inputs.sample(_BAND_SAMPLES, "sobol").detach()
        return (self.error_std(x).square().mean(0).sqrt() / self(x).std(0)).detach()

    @outside_inference_mode
    def output(self, which: int | str | Sequence[int | str]) -> "PolynomialChaos":
        """Take some of the outputs.

        Args:
            which: a name, a position from 0, or a list of those. The name of a vector output takes all its columns.

        Returns:
            Their expansion, on the same basis. One column has coefficients `(terms,)`.
        """
        if isinstance(which, float):
            which = as_count(which, "the output", at_least=0)
        labels = self._labels
        columns = select_outputs(which, labels, self._width)
        changes: dict[str, Any] = {"coefficients": self._columns[:, columns].squeeze(1)}
        changes["output_names"] = None if labels is None else [labels[column] for column in columns]
        if self.residual_std is not None:
            changes["residual_std"] = self.residual_std.reshape(-1)[columns].squeeze(0)
        return PolynomialChaos(**(self._state() | changes))

    def _chosen(self, output: Output) -> "PolynomialChaos":
        return self if output is None else self.output(output)

    def sample(self, n: int, *, design: Design = "random", seed: int | None = 0, output: Output = None) -> Tensor:
        """Draw inputs, and evaluate the expansion there.

        Args:
            n: how many draws.
            design: "random", "lhs" (Latin hypercube) or "sobol".
            seed: a whole number, or None for fresh entropy.
            output: which outputs: a name, a position, or a list. By default, all.

        Returns:
            The outputs, `(n,)` or `(n, m)`.
        """
        count = as_count(n, "n")
        check_limit("samples", count, ARRAY_VALUES, "draw the sample in parts")
        chosen = self._chosen(output)
        sequence = DesignSequence(count, len(self.inputs), design, seed, self.coefficients.device)
        parts = []
        for rows in chunks(count, len(self.inputs)):
            u = sequence.draw(rows.stop - rows.start)
            parts.append(chosen._at_germ(self.basis.germ.from_normal(u)))
        return torch.cat(parts)

    @outside_inference_mode
    def distribution(
        self, *, samples: int = DISTRIBUTION_SAMPLES, seed: int | None = 0, output: Output = None
    ) -> Marginal:
        """The smooth distribution of one output, from a quasi-random sample.

        An `Empirical` input with few values makes the raw output cluster around a few values too. The result is then
        smoothed as a kernel density of that many values would be; `Empirical(pce.sample(n))` keeps the clusters.

        Args:
            samples: the size of the sample, at least 256. Probabilities below `16 / samples` are extrapolated.
            seed: for the sample.
            output: the output's name or position, if there are several.

        Returns:
            A marginal with the output's mean and variance.
        """
        chosen = self._chosen(output)
        if chosen._width > 1:
            raise InputError(f"the expansion has {chosen._width} outputs: choose one with output=")
        if constant_outputs(chosen._columns).all():
            return Constant(chosen.mean.detach())
        germ = even_germ_sample(self.basis, as_count(samples, "samples", at_least=256), seed)
        y = chosen._at_germ(germ).detach().flatten()
        if not self.logarithmic:
            return smooth_sample(y, relative_bandwidth(self.basis, chosen._columns, y))
        # Kernels on the output's own scale would spread a skewed one past zero.
        of_logarithm = smooth_sample(y.log(), relative_bandwidth(self.basis, chosen._columns, y.log()))
        scores = torch.linspace(-_FURTHEST_KNOT, _FURTHEST_KNOT, _KNOTS, dtype=torch.float64, device=y.device)
        return QuantileSpline(scores, exponential(of_logarithm.from_normal(scores)))

    def sobol(
        self,
        *,
        groups: Groups | None = None,
        second_order: bool | None = None,
        output: Output = None,
        surrogate_error: bool = True,
    ) -> SobolIndices:
        """Each input's fraction of the variance, and each pair's.

        The method is that of Sudret, 2008, "Global sensitivity analysis using polynomial chaos expansions".

        Args:
            groups: inputs that count as one, as `{"material": ["E", "nu"]}`. Dependent inputs must be in one group.
            second_order: whether to find each pair's index. By default that is done unless there are very many.
            output: which outputs: a name, a position, or a list. By default, all.
            surrogate_error: whether to give the indices 95% intervals from the expansion's estimated error.

        Returns:
            The first-order and total indices, `(d,)` or `(d, m)`, and the second-order ones, `(d, d)` or `(d, d, m)`.
            They are NaN for a constant output.
        """
        members = independent_groups(self.inputs, groups)
        columns = list(members.values())
        chosen = self._chosen(output)
        if second_order is None:
            second_order = len(members) ** 2 * chosen._width <= (
                _MOST_SAMPLED_PAIRS if self.logarithmic else _MOST_PAIRS
            )
        if self.logarithmic:
            fractions = chosen._log_statistics().variance_fractions(columns, pairs=second_order)
        else:
            fractions = variance_fractions(self.basis, chosen._columns, columns, pairs=second_order)
        found: dict[str, Any] = {}
        relative_error = chosen.relative_error()
        has_error = surrogate_error and math.isfinite(self.error) and (relative_error < _UNINFORMATIVE_ERROR).any()
        for kind, indices in zip(("first", "total", "second"), fractions, strict=True):
            if indices is not None:
                found[kind] = indices.reshape(*indices.shape[:-1], *chosen.coefficients.shape[1:])
                if has_error:
                    found[f"{kind}_interval"] = widened_indices(found[kind], relative_error, _SOBOL_CONFIDENCE)
        return SobolIndices(
            **found,
            names=list(members),
            error_sources={"surrogate": 1.0} if has_error else None,
            output_names=chosen._labels,
            output_units=chosen.output_units,
            output_axes=chosen.output_axes,
        )

    # Reports.

    def summary(self) -> dict[str, Any]:
        """Describe the expansion.

        Returns:
            Its moments, size, error estimate and Sobol indices, as plain JSON values.
        """
        summary = {name: getattr(self, name) for name in ("mean", "std", "variance", "degree", *self._plain_attributes)}
        summary["scale"] = "log" if self.logarithmic else "raw"
        summary["terms"] = len(self.basis)
        if self.inputs.independent and self._width <= _MOST_SUMMARISED:
            summary["sobol"] = self.sobol(second_order=False)
        return plain(summary)

    def plot(self) -> "Figure":
        """Draw the first output.

        Returns:
            A Matplotlib figure of its CDF and density or, for a curve, of its mean and bands.
        """
        return self._draw(self._groups()[0])

    def _groups(self) -> list[OutputGroup]:
        return group_outputs(self._width, self._labels, self.output_units, self.output_axes)

    def _draw(self, group: OutputGroup) -> "Figure":
        chosen = self.output(group.columns)
        if group.is_number:
            return distribution_figure(chosen.distribution(), group)
        return band_figure(group, chosen.sample(_BAND_SAMPLES, design="sobol"), chosen.mean)

    def _headline(self) -> dict[str, Any]:
        shown = moments_headline(self._groups(), self.mean, self.std)
        shown[f"Variance missed ({self.error_method})"] = float(f"{self.error:.2g}")
        if self.logarithmic:
            shown["Scale"] = "log"
        shown["Model runs"] = self.calls
        if self.failures:
            shown["Failed runs"] = self.failures
        return shown

    def _figures(self) -> dict[str, "Figure"]:
        figures = {}
        for group in self._groups()[:MOST_DRAWN]:
            figures[f"Distribution of {group.name}, from the expansion"] = self._draw(group)
            if self.inputs.independent and not constant_outputs(self._columns[:, group.columns]).all():
                indices = self.sobol(output=group.columns, second_order=None if group.is_number else False)
                figures[f"Sobol indices: what drives the scatter of {group.name}"] = indices.plot()
                if indices.has_notable_pair():
                    figures[f"Pairs of inputs that act together on {group.name}"] = indices.plot_pairs()
        return figures

    def __repr__(self) -> str:
        moments = f"mean={self.mean.item():.6g}, std={self.std.item():.6g}, " if self._width == 1 else ""
        size = f"degree={self.degree}, terms={len(self.basis)}"
        return f"{type(self).__name__}({moments}{size}, error={self.error:.2g}, calls={self.calls})"

    # Saving and loading.

    def _state(self) -> dict[str, Any]:
        names = ("basis", "coefficients", *self._plain_attributes, "residual_std", "training_points", "logarithmic")
        return {name: getattr(self, name) for name in names}

    def _description(self) -> dict[str, Any]:
        points = None if self.training_points is None else self.training_points.tolist()
        own = {"training_points": points, "logarithmic": self.logarithmic}
        return super()._description() | describe_parts(self.basis) | own

    def _check_parts(self, state: Mapping[str, Any], prefix: str) -> None:
        if not holds_parts(state, prefix):
            super()._check_parts(state, prefix)

    def _prepare(self, state: dict[str, Any], prefix: str) -> None:
        super()._prepare(state, prefix)
        device = self.coefficients.device
        description = read_description(state, prefix)
        if description is not None:
            self.logarithmic = description.get("logarithmic", False)
        points = (description or {}).get("training_points")
        self.training_points = None if points is None else self.coefficients.new_tensor(points)
        # The old basis is never written to: the user's inputs are part of it, and other expansions may share it.
        if holds_parts(state, prefix):
            self.basis = rebuild_parts(state, prefix, device)
        elif any(key.startswith(f"{prefix}basis.") for key in state):
            self.basis = copy.deepcopy(self.basis)
        stored = state.get(f"{prefix}coefficients")
        # Coefficients alone may take any number of outputs, but only with their basis another number of terms.
        fits_basis = stored is not None and len(stored) == len(state.get(f"{prefix}basis.indices", self.basis))
        if stored is not None and fits_basis and stored.shape != self.coefficients.shape:
            self.coefficients = nn.Parameter(self.coefficients.new_zeros(stored.shape), self.coefficients.requires_grad)

    def _refresh(self) -> None:
        if self.output_names is not None:
            self.output_names = list(self.output_names)
