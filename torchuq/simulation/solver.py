"""What an external solver offers to `Simulator`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchuq._core.arrays import ArrayLike


class Solver:
    """A model that lives outside Python and takes one named point at a time."""

    input_names: list[str] | None = None
    output_names: list[str] | None = None

    def __call__(self, x: ArrayLike) -> Tensor:
        """The outputs at the points `x`. Wrap the solver in a `Simulator` for a store, workers and retries."""
        from torchuq.simulation.simulator import Simulator

        return Simulator(self)(x)

    def run(self, /, **point: float) -> Any:
        """The outputs at one point. A failure raises `SimulationError`."""
        raise NotImplementedError

    def check(self, names: Sequence[str]) -> None:
        """Raise `InputError` if the solver cannot work with inputs of these names."""

    def fingerprint(self) -> Any:
        """Plain values that change whenever the solver's answers might."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Stop the runs that other threads have in flight."""
