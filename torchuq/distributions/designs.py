"""Where to put sample points: random, Latin hypercube and Sobol designs in standard normal space.

Every design is drawn on the host and then moved, so it is the same on every device.
"""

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

_HALF_SOBOL_CELL = 0.5 ** (SobolEngine.MAXBIT + 1)  # Moves each point from its cell's corner, which may be 0.
_SMALLEST_COMPLEMENT = 2.0**-53  # The least p for which 1 - p is not 1.


def normal_design(n: int, dimension: int, design: Design, seed: int | None, device: Device = None) -> Tensor:
    """`n` points `(n, dimension)` of independent standard normal variables, none of them infinite."""
    count = as_count(n, "the number of samples")
    check_limit("values", count * dimension, ARRAY_VALUES, "draw the sample in parts")
    return DesignSequence(count, dimension, design, seed, device).draw(count)


class DesignSequence:
    """A design of `total` points in standard normal space, handed out in parts so that it need not fit in memory.

    A Latin hypercube is the exception: it holds one index a value.
    """

    def __init__(self, total: int, dimension: int, design: Design, seed: int | None, device: Device = None) -> None:
        check_choice("design", design, get_args(Design))
        self.total = total
        self.dimension = dimension
        self.design = design
        self.stream = Stream(seed, device)
        if design == "sobol":
            check_limit("Sobol dimensions", dimension, SobolEngine.MAXDIM, "use design='lhs'")
            check_limit("Sobol points", total, 2**SobolEngine.MAXBIT, "use design='random'")
            self.engine = SobolEngine(dimension, scramble=True, seed=self.stream.seed())
        elif design == "lhs":
            check_limit("Latin hypercube values", total * dimension, ARRAY_VALUES, "use design='sobol'")
            ordered_cells = np.tile(np.arange(total, dtype=np.int32), (dimension, 1))
            self.cells = self.stream.numpy.permuted(ordered_cells, axis=1).T  # Those of the points still to come.

    def draw(self, count: int) -> Tensor:
        """The next `count` points, `(count, dimension)`."""
        if self.design == "random":
            return self.stream.normal(count, self.dimension)
        if self.design == "sobol":
            uniform = self.engine.draw(count, dtype=torch.float64) + _HALF_SOBOL_CELL
        else:
            cells = self.cells[:count]
            self.cells = self.cells[count:]
            uniform = torch.from_numpy((cells + self.stream.numpy.random(cells.shape)) / self.total)
        u = torch.special.ndtri(uniform.clamp(_SMALLEST_COMPLEMENT, 1 - _SMALLEST_COMPLEMENT))
        return u.contiguous().to(self.stream.device)


def midpoint_design(n: int, dimension: int, seed: int | None, device: Device = None) -> Tensor:
    """A Sobol design in which each variable takes the `n` midpoint normal scores, so that no marginal has noise."""
    order = np.argsort(normal_design(n, dimension, "sobol", seed).numpy().T.copy(), axis=1)
    midpoints = torch.special.ndtri((torch.arange(n, dtype=torch.float64) + 0.5) / n)
    design = torch.empty(n, dimension, dtype=torch.float64)
    return design.scatter_(0, torch.from_numpy(order).T, midpoints[:, None].expand(n, dimension)).to(device=device)


def farthest_rows(positions: Tensor, gaps: Tensor, count: int) -> list[int]:
    """Up to `count` rows of `positions` `(n, d)`, one by one, each the farthest from some points and the earlier rows.

    `gaps` `(n,)` is each row's distance from the nearest of those points.
    """
    chosen = []
    for _ in range(min(count, len(positions))):
        row = int(gaps.argmax())
        chosen.append(row)
        gaps = torch.minimum(gaps, (positions - positions[row]).norm(dim=1))
    return chosen
