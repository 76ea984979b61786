"""What a chain of models gives."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchuq._core.result import Result, plain
from torchuq.distributions import Empirical
from torchuq.reweighting.overlay import overlay
from torchuq.reweighting.result import Reweighting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class ChainResult(Result):
    """The joint distribution of a chain's variables.

    Attributes:
        names: the system's inputs, then the outputs: those chosen, or all from upstream to downstream.
        samples: an equally weighted joint sample, `(samples, len(names))`.
        mean_errors: the estimated standard error of each variable's mean, with what it inherits from upstream.
        weights: each component's weights and diagnostics.
        recomputed: the components that this call had to compute.
        converged: whether all the weights did.
        old: each output in its component's old runs.
        reference: the outputs of the whole system that were given for comparison.
        distances: the KS distance to each of those.
    """

    names: list[str]
    samples: Tensor
    mean_errors: dict[str, float]
    weights: dict[str, Reweighting]
    recomputed: list[str]
    converged: bool
    old: dict[str, Empirical]
    reference: dict[str, Empirical]
    distances: dict[str, float]

    @property
    def distributions(self) -> dict[str, Empirical]:
        """Each variable's distribution, by name."""
        return {name: Empirical(column) for name, column in zip(self.names, self.samples.T, strict=True)}

    @property
    def calls(self) -> int:
        """Always 0: a chain calls no model."""
        return 0

    def summary(self) -> dict[str, Any]:
        """The distributions with their errors, and each component's diagnostics, as plain JSON values."""
        keys = ("distributions", "mean_errors", "distances", "weights", "recomputed", "converged", "calls")
        return plain({key: getattr(self, key) for key in keys})

    def plot(self) -> "Figure":
        """A figure of each output's CDF in its old runs, in the chain and in the reference, for the last twelve."""
        distributions = self.distributions
        shown = list(self.old)[-_MOST_PANELS:]
        return overlay({name: (self.old[name], distributions[name], self.reference.get(name)) for name in shown})

    def _headline(self) -> dict[str, Any]:
        name = self.names[-1]
        values = self.samples[:, -1]
        shown = {
            f"Mean of {name}": float(values.mean()),
            "Error of the mean": self.mean_errors[name],
            f"Std of {name}": float(values.std(correction=0)),
        }
        if name in self.distances:
            shown["KS distance to the reference"] = self.distances[name]
        shown["Least effective sample size"] = min(weights.effective_size for weights in self.weights.values())
        shown["Largest fraction not covered"] = max(weights.uncovered for weights in self.weights.values())
        return shown

    def _figures(self) -> dict[str, "Figure"]:
        return {"Each output in its old runs and under the system's inputs": self.plot()}
