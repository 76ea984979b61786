"""Runs that are chosen for where they are, and not for what the emulator expects of them."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torchuq._core.randomness import Stream
from torchuq.distributions.designs import farthest_rows, normal_design
from torchuq.reliability.active.emulators.interface import nearest_distances

Coordinates: TypeAlias = Callable[[Tensor], Tensor]  # From normal space to where distances are measured.

FEW_INPUTS = 12  # Up to about this many, tens of runs can spread over all directions. It is an empirical limit.
_CANDIDATES = 1024  # The random points from which a design is picked.
_FOOTHOLD_STEP = 0.8  # In standard deviations: long enough to show a gradient, and seldom off the mode.


def first_design(count: int, known: Tensor, radius: float, coordinates: Coordinates, stream: Stream) -> Tensor:
    """`count` points to add to the `known` ones before the first fit.

    With few inputs they are the origin and points spread through a ball of this `radius`, so that they reach the
    tails. With many, they are a Latin hypercube of typical points.
    """
    dimension = known.shape[1]
    if dimension > FEW_INPUTS:
        return normal_design(count, dimension, "lhs", stream.seed(), known.device)
    candidates = _ball(max(_CANDIDATES, 4 * count), dimension, _covering(radius, dimension), stream)
    origin = known.new_zeros(0 if len(known) else 1, dimension)
    others = farthest(candidates, torch.cat([known, origin]), count - len(origin), coordinates)
    return torch.cat([origin, others])


def wider_design(
    count: int, known: Tensor, radius: float, growth: float, coordinates: Coordinates, stream: Stream
) -> Tensor:
    """`count` more points in the first design's ball, which widens with the log of the runs' `growth` since then."""
    dimension = known.shape[1]
    radius = _covering(radius, dimension) + math.log(max(growth, 1))
    return farthest(_ball(_CANDIDATES, dimension, radius, stream), known, count, coordinates)


def beside(footholds: Tensor, count: int, stream: Stream) -> Tensor:
    """`count` points near some runs, for a mode that shows its value there and hides it nearly everywhere else."""
    rows = (stream.uniform(count) * len(footholds)).long()
    directions = torch.nn.functional.normalize(stream.normal(count, footholds.shape[1]), dim=1)
    return footholds[rows] + _FOOTHOLD_STEP * directions


def gap_candidates(beta: float, dimension: int, stream: Stream) -> Tensor:
    """Points where an unseen failure region would lie, if it mattered beside a known one at distance `beta`."""
    reach = max(beta, 1) + 1
    axes = reach * torch.eye(dimension, dtype=torch.float64, device=stream.device)
    return torch.cat([_ball(_CANDIDATES, dimension, _covering(reach, dimension), stream), axes, -axes])


def farthest(candidates: Tensor, known: Tensor, count: int, coordinates: Coordinates) -> Tensor:
    """Up to `count` candidates, one by one, each the farthest from the `known` points and the earlier ones."""
    positions = coordinates(candidates)
    gaps = nearest_distances(positions, coordinates(known))
    return candidates[farthest_rows(positions, gaps, count)]


def _covering(radius: float, dimension: int) -> float:
    """`radius`, or more if the inputs' typical points, at about the root of the dimension, lie further out."""
    return max(radius, math.sqrt(dimension) + 1)


def _ball(count: int, dimension: int, radius: float, stream: Stream) -> Tensor:
    """Random points that fill a ball evenly."""
    directions = torch.nn.functional.normalize(stream.normal(count, dimension), dim=1)
    return radius * stream.uniform(count, 1) ** (1 / dimension) * directions
