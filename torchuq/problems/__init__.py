"""Reference simulators, with their inputs and known answers."""

from torchuq.problems.catalogue import Problem, get, names

__all__ = ["get", "names", "Problem"]
