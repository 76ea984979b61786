"""Sets of multi-indices: which degree each input has in each term."""

import math
from collections.abc import Sequence

import numpy as np

from torchuq._core.limits import ARRAY_VALUES, BASIS_TERMS, check_limit


def count_terms(caps: Sequence[int], degree: int) -> int:
    """How many multi-indices have a sum of at most `degree`, with each entry within its cap."""
    counts = [1] + [0] * degree
    for cap in caps:
        running = np.cumsum(np.array([0, *counts], dtype=object))
        counts = [running[total + 1] - running[max(total - cap, 0)] for total in range(degree + 1)]
    return sum(counts)


def total_degree(caps: Sequence[int], degree: int) -> np.ndarray:
    """Those multi-indices, shape `(terms, d)`, by rising total degree with the constant first."""
    _check_terms(count_terms(caps, degree), len(caps))
    limits = np.array(caps)
    shell, last = np.zeros((1, len(caps)), dtype=np.int16), np.zeros(1, dtype=int)
    shells = [shell]
    for _ in range(degree):
        # Raising only an entry at or after the last one raised makes each multi-index once.
        parents, last = np.nonzero((np.arange(len(caps)) >= last[:, None]) & (shell < limits))
        shell = shell[parents]
        shell[np.arange(len(shell)), last] += 1
        shells.append(shell)
    return np.concatenate(shells)


def full_tensor(caps: Sequence[int]) -> np.ndarray:
    """Every multi-index with each entry within its cap, by rising total degree."""
    _check_terms(math.prod(cap + 1 for cap in caps), len(caps))
    return total_degree(caps, sum(caps))


def _check_terms(terms: int, dimension: int) -> None:
    check_limit("basis terms", terms, BASIS_TERMS, "lower the degree or level")
    check_limit("multi-index entries", terms * dimension, ARRAY_VALUES, "lower the degree or level")
