"""A coarse velocity field, corrected point by point."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, Model, as_number, as_points, chunks, to_numpy
from torchuq._core.errors import InputError
from torchuq._core.figures import GREY, new_figure
from torchuq._core.result import Result
from torchuq.surrogates.flow.corrector import FlowCorrector
from torchuq.surrogates.flow.patches import SIDE, VALUES, Wall, velocities

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REACH = 4  # In patch sizes. Farther from a wall, a point is left as it is.
_ON_WALL = 1e-9  # In patch sizes. A point this near is on the wall, where the coarse velocity is already exact.
_VALUES_A_CHUNK = 2**17  # Bounds the memory that the patches take.


class CorrectedFlow(Result):
    """Velocities at some points, before and after correction.

    Attributes:
        points: `(n, 2)`.
        velocity: the corrected (u, v).
        coarse: the coarse mesh's.
        corrected: which points were corrected. The others keep the coarse velocity.
        share: the fraction of the points that were.
        change: the root mean square change of velocity among those.
    """

    points: Tensor
    velocity: Tensor
    coarse: Tensor
    corrected: Tensor
    share: float
    change: float

    def plot(self) -> "Figure":
        """Draw the correction.

        Returns:
            A figure with a map of the change to each component. Points that were left as they were are grey.
        """
        figure, panels = new_figure(2)
        points = to_numpy(self.points)
        corrected = to_numpy(self.corrected)
        changes = to_numpy(self.velocity - self.coarse)[corrected]
        for panel, change, name in zip(panels, changes.T, "uv", strict=True):
            limit = max(abs(change).max(initial=0), 1e-300)  # The colour scale cannot be empty.
            panel.scatter(*points[~corrected].T, color=GREY, s=4)
            dots = panel.scatter(*points[corrected].T, c=change, s=14, cmap="coolwarm", vmin=-limit, vmax=limit)
            figure.colorbar(dots)
            panel.set(xlabel="x", ylabel="y", title=f"Correction to {name}")
        return figure

    def _headline(self) -> dict[str, Any]:
        return {"Points": len(self.points), "Fraction corrected": self.share, "RMS change of velocity": self.change}


def correct_flow(
    corrector: FlowCorrector,
    model: Model,
    points: ArrayLike,
    walls: Sequence[ArrayLike],
    *,
    viscosity: float,
    size: float | None = None,
) -> CorrectedFlow:
    """Correct a coarse flow, which runs towards rising x, at points in the fluid.

    Each point gets a patch of its own, laid along the nearest wall. A point on a wall, beyond a wall's ends, or over
    four patch sizes from one is left as it is. The method is that of Pepper's thesis, "UQ and AI", section 4.2.2.

    Args:
        corrector: the trained networks.
        model: the coarse flow, from points `(n, 2)` to velocities `(n, 2)`.
        points: where to correct it.
        walls: each wall as points `(k, 2)` in the order of rising x. Give only the stretches where the flow is
            attached and like those of training.
        viscosity: the kinematic viscosity.
        size: the patches' side. It must span as many coarse cells as in training; the default is the same length.

    Returns:
        The velocities at the points, before and after correction.
    """
    if not isinstance(corrector, FlowCorrector):
        raise InputError(f"corrector must come from train_flow_corrector, got a {type(corrector).__name__}")
    size = as_number(corrector.size if size is None else size, "size", positive=True)
    scale = size / as_number(viscosity, "viscosity", positive=True)
    where = as_points(points, "points", columns=2, device=corrector.wall.folds.device).detach()
    lines = [Wall(wall, where.device) for wall in walls]
    if not lines or any(line.x[-1] - line.x[0] < size for line in lines):
        raise InputError(f"walls must list at least one wall, and each must be longer than a patch, {size:g}")

    heights = torch.stack([line.height_of(where) for line in lines])
    distance, nearest_wall = heights.abs().min(0)
    in_reach = (distance > _ON_WALL * size) & (distance <= _REACH * size)
    coarse = velocities(model, where).detach()
    velocity = coarse.clone()
    for index, line in enumerate(lines):
        for in_wall_patch in (True, False):
            is_chosen = in_reach & (nearest_wall == index) & ((distance <= size) == in_wall_patch)
            if not is_chosen.any():
                continue
            chosen = is_chosen.nonzero()[:, 0]
            for some in chunks(len(chosen), VALUES, _VALUES_A_CHUNK, where.device):
                rows = chosen[some]
                velocity[rows] = _corrected_velocity(
                    corrector, model, line, where[rows, 0], heights[index, rows], size, scale, in_wall_patch
                )

    mean_square_change = (velocity - coarse).square().sum() / in_reach.sum().clamp(min=1)
    return CorrectedFlow(
        points=where,
        velocity=velocity,
        coarse=coarse,
        corrected=in_reach,
        share=float(in_reach.double().mean()),
        change=float(mean_square_change.sqrt()),
    )


@torch.no_grad()
def _corrected_velocity(
    corrector: FlowCorrector,
    model: Model,
    wall: Wall,
    x: Tensor,
    height: Tensor,
    size: float,
    scale: float,
    in_wall_patch: bool,
) -> Tensor:
    """The (u, v) `(n, 2)` at points with this x and height above a wall. `scale` makes a velocity a pure number."""
    # Each patch is centred on its point, as far as the wall and its ends allow.
    distance = height.abs()
    sides = height.sign()
    starts = (x - size / 2).clamp(wall.x[0], wall.x[-1] - size)
    gaps = torch.zeros_like(distance) if in_wall_patch else distance - size / 2
    coarse = wall.sample(model, starts, gaps, sides, size).flatten(1) * scale
    patches = corrector.predict(coarse, wall=in_wall_patch).mean.unflatten(1, (2, SIDE, SIDE)) / scale

    along_weights = _cubic_weights((x - starts) / size)
    away_weights = _cubic_weights((distance - gaps) / size)
    along, away = torch.einsum("ncij,ni,nj->cn", patches, along_weights, away_weights)
    upwards = away * sides
    _, angle = wall.at(x)
    u = along * angle.cos() - upwards * angle.sin()
    v = along * angle.sin() + upwards * angle.cos()
    return torch.stack([u, v], 1)


def _cubic_weights(fractions: Tensor) -> Tensor:
    """Lagrange's weights `(n, SIDE)` on the four samples around each point, which is a fraction of the way across."""
    position = fractions * (SIDE - 1)
    first = (position.floor() - 1).clamp(0, SIDE - 4)
    t = position - first  # The four samples are at t = 0, 1, 2 and 3.
    four = [(1 - t) * (t - 2) * (t - 3), 3 * t * (t - 2) * (t - 3), 3 * t * (t - 1) * (3 - t), t * (t - 1) * (t - 2)]
    samples = first.long()[:, None] + torch.arange(4, device=fractions.device)
    return fractions.new_zeros(len(fractions), SIDE).scatter(1, samples, torch.stack(four, 1) / 6)
