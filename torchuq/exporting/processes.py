"""Gaussian processes as matrix products."""

import copy
from functools import partial

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor, nn

from torchuq._core.errors import InputError
from torchuq.simulation.prediction import Prediction
from torchuq.surrogates.kernel_methods.gsir import GSIR, reduce
from torchuq.surrogates.processes.gaussian_process import GaussianProcess
from torchuq.surrogates.processes.kernels import Kernel, correlation, prior_variance, smallest_nugget
from torchuq.surrogates.processes.kriging import Kriging, trend_terms, triangular_inverse
from torchuq.surrogates.processes.multi_fidelity import Chain, MultiFidelityGP


class KrigingGraph(nn.Module):
    """A stand-in for a `Kriging`, with no chunks and no triangular solve, which ONNX lacks. Points are `(n, d)`."""

    def __init__(self, posterior: Kriging) -> None:
        super().__init__()
        self.posterior = posterior
        self.noise = posterior.noise
        self.round_off = smallest_nugget(len(posterior.centres))
        self.whitener = _whitener(posterior)
        self.trend_weights = torch.linalg.solve_triangular(posterior.factor.T, _trend_basis(posterior), upper=True)

    def mean(self, z: Tensor) -> Tensor:
        """The posterior mean, `(n, k)`."""
        return self._mean(z, self._to_centres(z))

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the noise-free function, each `(n, k)`."""
        correlations = self._to_centres(z)
        fraction = prior_variance(self.posterior.kernel, z) - (correlations @ self.whitener).square().sum(1)
        if len(self.posterior.terms):
            fraction = fraction + self._trend_error(z, correlations).square().sum(1)
        variance = (fraction[:, None].clamp(min=0) + self.round_off) * self.posterior.amplitude
        return self._mean(z, correlations), variance

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The posterior covariance between two sets of points, `(n, p, k)`."""
        posterior = self.posterior
        to_a = self._to_centres(a)
        to_b = self._to_centres(b)
        fraction = _correlations(posterior.kernel, a / posterior.lengths, b / posterior.lengths)
        fraction = fraction - (to_a @ self.whitener) @ (to_b @ self.whitener).T
        if len(posterior.terms):
            fraction = fraction + self._trend_error(a, to_a) @ self._trend_error(b, to_b).T
        return fraction[..., None] * posterior.amplitude

    def run_weights(self, z: Tensor) -> Tensor:
        """The weight `(n, p)` of each run's output in the exact mean, which must have a trend."""
        correlations = self._to_centres(z)
        through_trend = self._trend_error(z, correlations) @ self.trend_weights.T
        return (correlations @ self.whitener) @ self.whitener.T + through_trend

    def _to_centres(self, z: Tensor) -> Tensor:
        return _correlations(self.posterior.kernel, z / self.posterior.lengths, self.posterior.centres)

    def _mean(self, z: Tensor, correlations: Tensor) -> Tensor:
        mean = correlations @ self.posterior.weights
        if not len(self.posterior.terms):
            return mean
        return mean + trend_terms(z, self.posterior.terms) @ self.posterior.trend

    def _trend_error(self, z: Tensor, correlations: Tensor) -> Tensor:
        return trend_terms(z, self.posterior.terms) @ self.posterior.trend_scale - correlations @ self.trend_weights


def _correlations(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """Those of `correlation`, whose Matérn kernels work in place and with a factor that ONNX would round."""
    if kernel not in ("matern32", "matern52"):
        return correlation(kernel, a, b)
    squares = a.square().sum(1, keepdim=True) + b.square().sum(1) - 2 * (a @ b.T)
    if kernel == "matern32":
        r = (3 * squares.clamp(min=0)).sqrt()
        return (1 + r) * (-r).exp()
    r = (5 * squares.clamp(min=0)).sqrt()
    return (1 + r + r * r / 3) * (-r).exp()


def _whitener(posterior: Kriging) -> Tensor:
    """The matrix that turns a row of correlations into one whose squared length is the variance that is explained."""
    if posterior.is_variational:
        return triangular_inverse(posterior.factor).T @ posterior.shrink
    matrix = posterior.factor @ posterior.factor.T
    order = _pivot_order(matrix)  # Only in this order does an inverse factor keep the digits of a small variance.
    inverse = triangular_inverse(torch.linalg.cholesky(matrix[order][:, order]))
    return inverse.T[order.argsort()].contiguous()


def _pivot_order(matrix: Tensor) -> Tensor:
    return torch.from_numpy(dpstrf(matrix.numpy(), tol=0)[1] - 1).long()


def _trend_basis(posterior: Kriging) -> Tensor:
    return posterior.shrink @ posterior.trend_basis if posterior.is_variational else posterior.trend_basis


class ProcessGraph(nn.Module):
    """`GaussianProcess.predict`."""

    def __init__(self, process: GaussianProcess) -> None:
        super().__init__()
        self.features = process.feature_map()
        if self.features.warp is not None:
            raise InputError("a nonparametric flow bends its inputs step by step: choose another tuning")
        self.parts = [KrigingGraph(part) for part in process.parts]  # type: ignore[arg-type]
        self.layers = nn.ModuleList(self.parts)  # So that a trace finds their tensors.
        self.y_centre = process.y_centre
        self.y_scale = process.y_scale
        self.noise_variance = (process.noise_std.flatten() / process.y_scale).square()
        self.output_shape = tuple(process.y.shape[1:])

    def forward(self, x: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean and the std."""
        z = self.features(x)
        means, variances = zip(*(part.moments(z) for part in self.parts), strict=True)
        mean = torch.cat(means, 1) * self.y_scale + self.y_centre
        variance = torch.cat(variances, 1)
        std = (variance + self.noise_variance if noise else variance).sqrt() * self.y_scale
        return mean.reshape(-1, *self.output_shape), std.reshape(-1, *self.output_shape)


class _CoarsestLevel:
    """A stand-in for the process at the foot of a `Chain`, with the methods that the chain calls."""

    def __init__(self, process: GaussianProcess) -> None:
        self.graph = ProcessGraph(process)
        self.noise_std = process.noise_std

    def __call__(self, x: Tensor) -> Tensor:
        z = self.graph.features(x)
        return torch.cat([part.mean(z) for part in self.graph.parts], 1) * self.graph.y_scale + self.graph.y_centre

    def predict_numbers(self, x: Tensor, *, noise: bool) -> Prediction:
        mean, std = self.graph(x, noise)
        return Prediction(mean=mean, std=std)

    def batched_covariance(self, a: Tensor, b: Tensor) -> Tensor:
        a = self.graph.features(a)
        b = self.graph.features(b)
        return torch.cat([part.covariance(a, b) for part in self.graph.parts], -1) * self.graph.y_scale.square()


class MultiFidelityGraph(nn.Module):
    """`MultiFidelityGP.predict` at the finest level, by its own chains with stand-ins for their posteriors."""

    def __init__(self, process: MultiFidelityGP, output_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.output_shape = output_shape
        self.chains = []
        for chain in process.chains():
            links = copy.deepcopy(chain.links)
            for link in links:
                link.posterior = KrigingGraph(link.posterior)  # type: ignore[assignment]
            self.chains.append(Chain(_CoarsestLevel(chain.coarsest), chain.output, links))  # type: ignore[arg-type]

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the std."""
        level = len(self.chains[0].links)
        mean = torch.stack([chain.mean(x, level) for chain in self.chains], 1)
        variance = torch.stack([chain.variance(x, level) + chain.noise_variance(level) for chain in self.chains], 1)
        return mean.reshape(-1, *self.output_shape), variance.sqrt().reshape(-1, *self.output_shape)


class GSIRGraph(nn.Module):
    """`GSIR.predict`."""

    def __init__(self, model: GSIR) -> None:
        super().__init__()
        self.predictors = partial(reduce, model)
        self.link = ProcessGraph(model.link)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the std."""
        return self.link(self.predictors(x))
