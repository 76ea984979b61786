"""Reference problems by name."""

import functools
import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from torchuq._core.arrays import Model
from torchuq._core.errors import InputError, suggestion
from torchuq.distributions import Inputs


@dataclass(frozen=True)
class Problem:
    """A reference simulator.

    Attributes:
        model: from points `(n, d)` to outputs.
        inputs: the distribution of its inputs, in the order that the model reads them.
        reference: known answers, with where they come from under "source".
    """

    model: Model
    inputs: Inputs
    reference: dict[str, Any] = field(default_factory=dict)


@functools.cache
def builders() -> dict[str, Callable[..., Problem]]:
    """Every module's `PROBLEMS` table, joined. A module imports an extra only inside the builder that needs it."""
    package = import_module("torchuq.problems")
    modules = (import_module(f"torchuq.problems.{found.name}") for found in pkgutil.iter_modules(package.__path__))
    return {name: builder for module in modules for name, builder in getattr(module, "PROBLEMS", {}).items()}


def builder(name: str) -> Callable[..., Problem]:
    """The function that makes the problem of this name."""
    if not isinstance(name, str) or name not in builders():
        raise InputError(f"there is no problem {name!r}: {suggestion(name, names())}")
    return builders()[name]


def names() -> list[str]:
    """The names that `get` knows."""
    return sorted(builders())


def get(name: str, **options: Any) -> Problem:
    """The problem of this name. Some take options, such as a laminate's lay-up."""
    accepted = inspect.signature(builder(name)).parameters
    for option in options.keys() - accepted.keys():
        raise InputError(f"problem {name!r} has no option {option!r}: {suggestion(option, accepted)}")
    return builder(name)(**options)
