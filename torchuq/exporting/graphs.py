"""The graph of each kind of model."""

from typing import Any

from torch import Tensor, nn

from torchuq._core.errors import InputError, warn_inaccurate
from torchuq.chaos.expansion import PolynomialChaos
from torchuq.exporting import networks
from torchuq.exporting.arguments import CHECKED_ROWS, Exportable, rows_among
from torchuq.exporting.chaoses import ChaosGraph, SpectralGraph
from torchuq.exporting.processes import GSIRGraph, MultiFidelityGraph, ProcessGraph
from torchuq.simulation.prediction import Prediction
from torchuq.surrogates.automatic.auto_surrogate import AutoSurrogate
from torchuq.surrogates.automatic.contestants import Transformed
from torchuq.surrogates.automatic.stacking import mixture
from torchuq.surrogates.fields.reduced_basis import ReducedBasis
from torchuq.surrogates.kernel_methods.gsir import GSIR
from torchuq.surrogates.kernel_methods.sparse_chaos import ChaosSurrogate
from torchuq.surrogates.kernel_methods.spectral_ridge import SpectralKernelRidge
from torchuq.surrogates.networks.cnn_gp.model import CNNGP
from torchuq.surrogates.networks.kbann.coarse import is_learned
from torchuq.surrogates.networks.kbann.model import KBaNN
from torchuq.surrogates.networks.neural.model import NeuralSurrogate
from torchuq.surrogates.processes.gaussian_process import GaussianProcess
from torchuq.surrogates.processes.multi_fidelity import MultiFidelityGP

_EXPORTED = "a network, a ReducedBasis, a Gaussian process or a polynomial chaos"


def graph_of(model: Any) -> Exportable:
    """The graph of a fitted model on the host. An `InputError` says why it has none."""
    if isinstance(model, NeuralSurrogate):
        return networks.neural_graph(model)
    if isinstance(model, CNNGP):
        return networks.cnn_gp_graph(model)
    if isinstance(model, KBaNN):
        return networks.kbann_graph(model, _coarse_graph(model))
    if isinstance(model, ReducedBasis):
        return networks.reduced_basis_graph(model, graph_of(_fitted(model.weights_model)))
    if isinstance(model, GaussianProcess):
        _fitted(model.parts or None)
        return Exportable(ProcessGraph(model), {"x": rows_among(model.x, model.categorical_inputs)})
    if isinstance(model, MultiFidelityGP):
        x = rows_among(_fitted(model.training_points))
        return Exportable(MultiFidelityGraph(model, tuple(model(x).shape[1:])), {"x": x})
    if isinstance(model, AutoSurrogate):
        x = rows_among(_fitted(model.training_points), model.categorical_inputs)
        return Exportable(_Winners(model), {"x": x})
    if isinstance(model, GSIR):
        _fitted(model.link.parts or None)
        return Exportable(GSIRGraph(model), {"x": rows_among(model.runs * model.scale + model.centre)})
    if isinstance(model, SpectralKernelRidge):
        expansion = _fitted(model.expansion)
        return Exportable(SpectralGraph(model, expansion), graph_of(expansion).arguments)
    if isinstance(model, ChaosSurrogate):
        return graph_of(_fitted(model.expansion))
    if isinstance(model, PolynomialChaos):
        return Exportable(ChaosGraph(model), {"x": model.inputs.sample(CHECKED_ROWS, "lhs").detach()})
    raise InputError(f"a {type(model).__name__} has no form outside torchuq. Fit {_EXPORTED}")


class _Predicts(nn.Module):
    """A graph, as a surrogate."""

    def __init__(self, graph: nn.Module) -> None:
        super().__init__()
        self.inner = graph

    def predict(self, x: Tensor) -> Prediction:
        mean, std = self.inner(x)
        return Prediction(mean=mean, std=std)


class _Winners(nn.Module):
    """`AutoSurrogate.predict`."""

    def __init__(self, auto: AutoSurrogate) -> None:
        super().__init__()
        winners: list[Any] = list(auto.parts)
        self.parts: Any = nn.ModuleList(
            Transformed(_Predicts(graph_of(part.surrogate).graph), part.columns, part.signs)  # type: ignore[arg-type]
            for part in winners
        )
        self.weights = auto.weights.clone()
        self.output_shape = auto.y_shape[1:].long().tolist()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        predictions = [part.predict(x) for part in self.parts]
        average = mixture(predictions, [part.columns for part in self.parts], self.weights)
        return average.mean.reshape(-1, *self.output_shape), average.std.reshape(-1, *self.output_shape)


def _fitted(part: Any) -> Any:
    if part is None:
        raise InputError("it has not been fitted: call fit first")
    return part


def _coarse_graph(network: KBaNN) -> Exportable | None:
    """That of a KBaNN's coarse model, or None if the coarse values must be an argument of the file."""
    try:
        return graph_of(network.coarse)
    except InputError:
        if is_learned(network.coarse):
            warn_inaccurate(
                f"the coarse model, a {type(network.coarse).__name__}, cannot be exported, so the file takes its "
                "values as `coarse`, and the std leaves out its error"
            )
        return None
