"""Where to put sample points: random, Latin hypercube and Sobol designs in standard normal space."""

from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchuq._core.arrays import Device, as_count
from torchuq._core.errors import check_choice
from torchuq._core.limits import ARRAY_VALUES, check_limit
from torchuq._core.randomness import Stream

Design: TypeAlias = Literal["random", "lhs", "sobol"]


def normal_design(n: int, dimension: int, design: Design, seed: int | None, device: Device = None) -> Tensor:
    """`n` points of independent standard normal variables, none of them infinite."""
    count = as_count(n, "the number of samples")
    check_limit("values", count * dimension, ARRAY_VALUES, "draw the sample in parts")
    return DesignSequence(count, dimension, design, seed, device).draw(count)


class DesignSequence:
    """A design of `total` points, handed out in parts so that it need not fit in memory.

    A Latin hypercube is the exception: it holds one index a value.
    """

    def __init__(self, total: int, dimension: int, design: Design, seed: int | None, device: Device = None) -> None:
        check_choice("design", design, get_args(Design))
        self.total, self.dimension, self.design = total, dimension, design
        self.stream = Stream(seed, device)
        if design == "sobol":
            check_limit("Sobol dimensions", dimension, SobolEngine.MAXDIM, "use design='lhs'")
            check_limit("Sobol points", total, 2**SobolEngine.MAXBIT, "use design='random'")
            self.engine = SobolEngine(dimension, scramble=True, seed=self.stream.seed())
        elif design == "lhs":
            check_limit("Latin hypercube values", total * dimension, ARRAY_VALUES, "use design='sobol'")
            self.cells = self.stream.numpy.permuted(np.tile(np.arange(total, dtype=np.int32), (dimension, 1)), axis=1).T

    def draw(self, count: int) -> Tensor:
        """The next `count` points."""
        if self.design == "random":
            return self.stream.normal(count, self.dimension)
        if self.design == "sobol":
            unit = self.engine.draw(count, dtype=torch.float64) + 0.5 ** (SobolEngine.MAXBIT + 1)
        else:
            cells, self.cells = self.cells[:count], self.cells[count:]
            unit = torch.from_numpy((cells + self.stream.numpy.random(cells.shape)) / self.total)
        return torch.special.ndtri(unit.clamp(2.0**-53, 1 - 2.0**-53)).contiguous().to(self.stream.device)


def midpoint_design(n: int, dimension: int, seed: int | None, device: Device = None) -> Tensor:
    """A Sobol design in which each variable takes the `n` midpoint normal scores, so its own law has no noise."""
    ranks = normal_design(n, dimension, "sobol", seed, device).argsort(0).argsort(0)
    return torch.special.ndtri((ranks.double() + 0.5) / n)
