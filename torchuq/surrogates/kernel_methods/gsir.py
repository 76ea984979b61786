"""Regression in many dimensions through a few learned predictors."""

import math
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, as_count, as_number, as_points, chunks
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.decompositions import signed_svd
from torchuq._core.errors import InputError, check_choice
from torchuq._core.limits import GSIR_ROWS, check_limit
from torchuq._core.repeats import first_of_group, repeat_groups
from torchuq._core.ridge import RidgeRegression
from torchuq.simulation.prediction import Prediction
from torchuq.surrogates.capabilities import Capabilities
from torchuq.surrogates.data import training_data
from torchuq.surrogates.interface import centre_and_scale, chosen_device
from torchuq.surrogates.processes.gaussian_process import GaussianProcess
from torchuq.surrogates.processes.kernels import correlation
from torchuq.surrogates.state_dicts import RebuildableSurrogate

Kernel = Literal["rbf", "linear"]

# The kernel's widths tried, times the root of the dimension. The first is the source's choice.
_WIDTHS = (1, 4, 16)
# The ridges tried, times the kernel matrix's mean eigenvalue.
_RIDGES = tuple(10.0**power for power in range(-9, 1))
# The least width of the kernel on y, in standard deviations of y. So wide a kernel keeps the first predictor monotonic.
_OUTPUT_WIDTH = 8.0
# The terms kept of that kernel's series, which at this width converges at once.
_OUTPUT_TERMS = 12
# The slices of y in classical sliced inverse regression. They give one fewer predictors at most.
_SLICES = 10
# The most rows that the link is fitted on. An empirical choice: it has few inputs, and more rows only slow it.
_LINK_ROWS = 160
# In a thorough fit, the link is then conditioned on up to so many of the newest rows, which average out its scatter.
_MOST_LINK_ROWS = 640
_NEGLIGIBLE_SCATTER = 0.02  # Of the output's standard deviation. With less, more rows would only slow the link.
# The rounds in which a thorough fit scales the inputs by their relevance, while each cuts the squared error this much.
# The scales are chosen on the same runs, which flatters the error a little. Both numbers are empirical.
_RELEVANCE_ROUNDS = 3
_CLEAR_GAIN = 0.8
_LEAST_STRETCH = 1e-6  # It keeps the scale of an input without any effect finite.
# The rows needed beyond one a predictor, so that the link has something to estimate its noise from.
_SPARE_ROWS = 4
# The kernel values worked at a time: 4 MB.
_CHUNK_VALUES = 2**19


class GSIR(RebuildableSurrogate):
    """Generalised sliced inverse regression, and a Gaussian process on its predictors.

    The predictors are the functions of x, in a kernel's space, that vary most with y (§3.2.1 of Yin, 2022, *Efficient
    Uncertainty Quantification with High Dimensionality*). Two things differ from the source. The kernel on y is wide,
    so that the first predictor stays monotonic in the tails. And the process is fitted to each run's predictors as the
    other runs give them, so that its noise is the real error of the reduction.

    Args:
        predictors: how many to keep.
        kernel: "rbf", or "linear" for classical sliced inverse regression on ten slices (Li, 1991, "Sliced inverse
            regression for dimension reduction").
        ridge: the penalty, relative to the kernel's mean eigenvalue. By default it and the kernel's width minimise
            the leave-one-out error.

    Attributes:
        link: the Gaussian process from the predictors to the output.
        width: the kernel's width, in standard deviations of the inputs.
        runs: the standardised points, `(n, d)`.
        weights: the weight of each run's kernel in each predictor, `(n, predictors)`.
    """

    capabilities = Capabilities(several_outputs=False)
    centre: Tensor
    scale: Tensor
    runs: Tensor
    weights: Tensor
    intercept: Tensor
    _saved = ("link", "width")

    def __init__(
        self, predictors: int = 1, *, kernel: Literal["rbf", "linear"] = "rbf", ridge: float | None = None
    ) -> None:
        super().__init__()
        check_choice("kernel", kernel, ("rbf", "linear"))
        self.predictors = as_count(predictors, "predictors")
        if self.predictors >= _SLICES:
            raise InputError(f"predictors must be below {_SLICES}, got {predictors}")
        self.kernel = kernel
        self.ridge = None if ridge is None else as_number(ridge, "ridge", positive=True)
        self.link = GaussianProcess("matern52")
        self.width = 0.0
        self._register_empty_buffers("centre", "scale", "runs", "weights", "intercept")

    def fit(self, x: ArrayLike, y: ArrayLike) -> Self:
        """Learn from runs.

        Args:
            x: the points, `(n, d)`.
            y: one output, `(n,)`.

        Returns:
            The surrogate itself.
        """
        data = training_data(x, y, at_least=self.predictors + _SPARE_ROWS, device=chosen_device(self.centre))
        if data.y.numel() != len(data.x):
            raise InputError(f"GSIR learns one output, got {data.y.shape[1]}")
        check_limit("rows for GSIR", len(data.x), GSIR_ROWS, "use a GaussianProcess")
        rows = first_of_group(repeat_groups(data.x)).unique().to(data.x.device)  # A repeat would predict itself.
        if len(rows) < self.predictors + _SPARE_ROWS:
            raise InputError(
                f"fitting needs at least {self.predictors + _SPARE_ROWS} different points, got {len(rows)}"
            )
        self.refit(data.x[rows], data.y[rows])
        self._record_fit(data)
        return self

    @outside_inference_mode
    @torch.no_grad()
    def refit(self, x: Tensor, y: Tensor, *, search_width: bool = True, thorough: bool = False) -> None:
        """Fit to tensors that the caller has checked, and keep the names of the columns.

        Args:
            x: float64 points, `(n, d)`.
            y: their outputs, `(n,)`.
            search_width: whether to choose the kernel's width again. Keeping the last one is faster.
            thorough: whether to fit as closely as a tail probability needs. The kernel then has a width for each
                input, and the link learns from more rows.
        """
        centre, scale = centre_and_scale(x)
        if thorough and not search_width:
            scale = self.scale
        y_centre, y_scale = centre_and_scale(y.flatten())
        target = (y.flatten() - y_centre) / y_scale

        usual_width = math.sqrt(x.shape[1])
        searches = self.kernel == "rbf" and search_width
        widths = [usual_width * factor for factor in _WIDTHS] if searches else [self.width or usual_width]
        smoother = self._best_smoother((x - centre) / scale, target, widths)
        if searches and thorough:
            scale, smoother = self._scale_by_relevance(x - centre, scale, target, smoother, widths)
        z = (x - centre) / scale

        responses = smoother.best_responses(self._output_features(target), self.predictors)
        weights = smoother.weights(responses)
        left_out_predictors = smoother.leave_one_out(responses)
        rows = _link_rows(left_out_predictors[:, 0])
        self.link = GaussianProcess("matern52").fit(left_out_predictors[rows], y[rows])
        if thorough and self.link.noise_std > _NEGLIGIBLE_SCATTER * y_scale:
            is_unused = torch.ones(len(y), dtype=torch.bool, device=y.device).index_fill(0, rows, False)
            more = is_unused.nonzero()[:, 0][len(rows) - _MOST_LINK_ROWS :]
            if len(more):
                self.link.update(left_out_predictors[more], y[more], tune=False)
        self.centre = centre
        self.scale = scale
        self.runs = z
        self.width = smoother.width
        self.weights = weights
        self.intercept = -weights.T @ smoother.row_means

    def _best_smoother(self, z: Tensor, target: Tensor, widths: list[float]) -> "_Smoother":
        smoothers = (_Smoother(_kernel_matrix(self.kernel, z, z, width), target, self.ridge, width) for width in widths)
        return min(smoothers, key=lambda candidate: candidate.error)

    def _scale_by_relevance(
        self, centred: Tensor, spread: Tensor, target: Tensor, smoother: "_Smoother", widths: list[float]
    ) -> tuple[Tensor, "_Smoother"]:
        """Scales that stretch each input by the fit's root mean square gradient along it, if that predicts better.

        One width for all inputs leaves the kernel nearly linear, even in the few that the output bends along.
        """
        scale = spread
        for _ in range(_RELEVANCE_ROUNDS):
            z = centred / scale
            if smoother.error < _NEGLIGIBLE_SCATTER**2:
                break
            terms = _kernel_matrix("rbf", z, z, smoother.width) * smoother.weights(target[:, None]).T
            gradients = (terms @ z - terms.sum(1, keepdim=True) * z) * spread / scale
            relevance = gradients.square().mean(0)
            new_scale = spread / (relevance / relevance.mean()).sqrt().clamp(min=_LEAST_STRETCH)
            rival = self._best_smoother(centred / new_scale, target, widths) if new_scale.isfinite().all() else smoother
            if not rival.error < _CLEAR_GAIN * smoother.error:
                break
            scale = new_scale
            smoother = rival
        return scale, smoother

    def _rebuild_from_tensors(self, tensors: dict[str, Tensor]) -> bool:
        """The kernel and its width are those that give the stored intercept. The link rebuilds itself."""
        z = tensors["runs"]
        if not z.numel():
            return False

        def intercept_error(candidate: tuple[Kernel, float]) -> float:
            kernel, width = candidate
            intercept = -tensors["weights"].T @ _kernel_matrix(kernel, z, z, width).mean(0)
            return float((intercept - tensors["intercept"]).norm())

        usual_width = math.sqrt(z.shape[1])
        candidates: list[tuple[Kernel, float]] = [("rbf", usual_width * factor) for factor in _WIDTHS]
        self.kernel, self.width = min([*candidates, ("linear", usual_width)], key=intercept_error)
        self.predictors = tensors["weights"].shape[1]
        self._take_buffers(tensors)
        return True

    def _output_features(self, y: Tensor) -> Tensor:
        """Centred columns whose inner products are the kernel on a standardised y."""
        if self.kernel == "linear":
            ranks = y.argsort().argsort()
            in_slice = torch.nn.functional.one_hot(ranks * min(_SLICES, len(y)) // len(y)).to(y)
            features = in_slice / in_slice.sum(0).sqrt()
        else:
            # The Gaussian kernel's series: term k is exp(-t² / 2) tᵏ / √k!.
            t = y[:, None] / max(_OUTPUT_WIDTH, 2 * float(y.abs().max()))
            powers = torch.arange(_OUTPUT_TERMS, dtype=y.dtype, device=y.device)
            features = (-t * t / 2 - (powers + 1).lgamma() / 2).exp() * t**powers
        return features - features.mean(0)

    def transform(self, x: ArrayLike) -> Tensor:
        """Reduce points to their predictors.

        Args:
            x: the points, `(n, d)`.

        Returns:
            The predictors `(n, predictors)`, the most important first.
        """
        if not self.width:
            raise self._not_fitted()
        points = as_points(x, "x", columns=self.input_names or len(self.centre), device=self.centre.device)
        row_chunks = chunks(len(points), len(self.runs), _CHUNK_VALUES, points.device)
        return torch.cat([reduce(self, points[rows]) for rows in row_chunks])

    def predict(self, x: ArrayLike) -> Prediction:
        """Predict new runs.

        Args:
            x: the points, `(n, d)`.

        Returns:
            The mean, and a standard deviation that includes what the predictors leave unexplained, each `(n,)`.
        """
        return self.link.predict(self.transform(x))

    def summary(self) -> dict[str, Any]:
        """Describe the surrogate for a report.

        Returns:
            The held-out score, the settings, and the scatter about the link, as plain JSON values.
        """
        summary = super().summary() | {"predictors": self.predictors, "kernel": self.kernel}
        if self.width:
            summary |= {"training_rows": len(self.runs), "scatter": float(self.link.noise_std)}
        return summary


def reduce(model: GSIR, points: Tensor) -> Tensor:
    """A fitted model's predictors `(n, predictors)` at checked points `(n, d)`, all at once."""
    z = (points - model.centre) / model.scale
    return _kernel_matrix(model.kernel, z, model.runs, model.width) @ model.weights + model.intercept


def _kernel_matrix(kernel: Kernel, a: Tensor, b: Tensor, width: float) -> Tensor:
    if kernel == "linear":
        return a @ b.T
    return correlation("rbf", a / width, b / width)


def _link_rows(first_predictor: Tensor) -> Tensor:
    """The rows that the link is fitted on: half across its range, and half the newest.

    Active learning puts the newest where it matters.
    """
    count = len(first_predictor)
    device = first_predictor.device
    ranks = torch.linspace(0, count - 1, _LINK_ROWS // 2, device=device).round().long()
    newest = torch.arange(max(count - _LINK_ROWS // 2, 0), count, device=device)
    return torch.cat([first_predictor.argsort()[ranks], newest]).unique()


class _Smoother:
    """Ridge regression with an intercept on a kernel matrix, at the ridge that best predicts `target` left out.

    Attributes:
        width: that of the kernel.
        row_means: the mean of each row of the kernel matrix.
        error: the mean squared leave-one-out error of the target.
    """

    def __init__(self, kernel: Tensor, target: Tensor, ridge: float | None, width: float) -> None:
        self.width = width
        self.row_means = kernel.mean(0)
        centred_kernel = kernel - self.row_means - self.row_means[:, None] + kernel.mean()
        eigenvalues, eigenvectors = torch.linalg.eigh(centred_kernel)
        eigenvalues = eigenvalues.clamp(min=0)
        # Centring takes the constant out of the eigenvectors whose eigenvalue is zero.
        eigenvectors = eigenvectors - eigenvectors.mean(0)
        self._regression = RidgeRegression(eigenvectors, eigenvalues, complete=True, intercept=True)

        ridges = kernel.new_tensor([ridge] if ridge else _RIDGES) * eigenvalues.mean().clamp(min=1e-300)
        self._ridge, errors = self._regression.best_ridges(target[:, None], ridges)
        self._inverse_eigenvalues = 1 / (eigenvalues + self._ridge)
        self.error = float(errors.square().mean().nan_to_num(math.inf))

    def best_responses(self, features: Tensor, count: int) -> Tensor:
        """The `count` mixes of the features of y of which x explains most, standardised: `(n, count)`."""
        gains = self._regression.eigenvalues * self._inverse_eigenvalues
        explained = gains.sqrt()[:, None] * self._regression.coordinates(features)
        _, _, mixes = signed_svd(explained)
        responses = features @ mixes[:count].T
        return responses / responses.std(0).clamp(min=1e-300)

    def weights(self, responses: Tensor) -> Tensor:
        """The weight of each run's kernel in the fit to each response."""
        coordinates = self._regression.coordinates(responses)
        return self._regression.eigenvectors @ (self._inverse_eigenvalues[:, None] * coordinates)

    def leave_one_out(self, responses: Tensor) -> Tensor:
        """Each run's responses as the other runs predict them."""
        return responses - self._regression.leave_one_out_errors(responses, self._ridge)[:, 0]
