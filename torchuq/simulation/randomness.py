"""Noticing a model that gives different outputs for the same inputs."""

import torch
from torch import Tensor

from torchuq._core.errors import warn_inaccurate
from torchuq.distributions.inputs import Inputs

_NEGLIGIBLE_NOISE = 1e-4  # As a fraction of the variance. It would not show in an index's printed digits.


def nudged(x: Tensor, inputs: Inputs, towards: Tensor | None = None) -> Tensor:
    """Points `(n, d)` that are the same to any model, but new to a run store: each value moves by its last bit.

    It moves `towards` other values that its input can take, which by default are the medians.
    """
    if towards is None:
        medians = inputs.from_scores(torch.zeros_like(x[:1]))
        towards = torch.where(x == medians, torch.inf, medians)
    is_discrete = torch.tensor([marginal.discrete for marginal in inputs.marginals], device=x.device)
    return torch.where(is_discrete, x, torch.nextafter(x, towards))


def variance_of_repeats(y: Tensor, repeated: Tensor) -> Tensor:
    """The variance of each output's noise, from outputs `(n, ...)` and their repeats."""
    return (y - repeated).square().mean(0) / 2


def is_random(y: Tensor, repeated: Tensor, variance: Tensor) -> bool:
    """Whether outputs `(n, ...)` and their repeats differ notably, beside the outputs' variance."""
    return bool((variance_of_repeats(y, repeated) > _NEGLIGIBLE_NOISE * variance).any())


def warn_of_noise(fraction: Tensor) -> None:
    """Say that a model is random. `fraction` is its noise's part of each output's variance."""
    largest = float(fraction.nan_to_num().max())
    warn_inaccurate(
        f"the model gives different outputs for the same inputs. That noise is {100 * largest:.3g}% of the variance, "
        "and is not put down to any input. If it is not meant to be random, fix its seed"
    )
