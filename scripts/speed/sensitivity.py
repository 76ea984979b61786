"""Morris screening and Sobol indices beside SALib's, from the design to the indices with their intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from measuring import arguments, print_table, timed
from SALib.analyze import morris as morris_analysis
from SALib.analyze import sobol as sobol_analysis
from SALib.sample import morris as morris_design
from SALib.sample import sobol as sobol_design

import torchuq as uq


def g_function(x: np.ndarray) -> np.ndarray:
    """Sobol's function, with each input less important than the last. Both sides run this NumPy code."""
    weights = np.arange(x.shape[1]) ** 2 / 2
    return np.prod((np.abs(4 * x - 2) + weights) / (1 + weights), 1)


def both_problems(width: int) -> tuple[uq.Inputs, dict[str, Any]]:
    names = [f"x{column}" for column in range(width)]
    inputs = uq.Inputs({name: uq.Uniform() for name in names})
    return inputs, {"num_vars": width, "names": names, "bounds": [[0, 1]] * width}


def rows() -> Iterator[list[Any]]:
    model = uq.Simulator(g_function, takes="numpy")
    for width, count in ((10, 100), (50, 500)):
        inputs, problem = both_problems(width)

        def peer_morris(problem: dict[str, Any] = problem, count: int = count) -> np.ndarray:
            x = morris_design.sample(problem, count, seed=1)
            return np.asarray(morris_analysis.analyze(problem, x, g_function(x), seed=1)["mu_star"])

        seconds, ours = timed(lambda inputs=inputs, count=count: uq.sensitivity.morris(model, inputs, count), 20)
        peer_seconds, theirs = timed(peer_morris, 20)
        gap = np.abs(ours.mu_star.numpy() - theirs).max() / theirs.max()
        title = f"Morris, {width} inputs, {count} trajectories"
        yield [title, seconds, peer_seconds, f"{peer_seconds / seconds:.1f}×", f"μ* within {gap:.0%} of the largest"]
    inputs, problem = both_problems(10)
    for second_order in (False, True):

        def peer_sobol(second_order: bool = second_order) -> np.ndarray:
            x = sobol_design.sample(problem, 8192, calc_second_order=second_order, seed=1)
            return sobol_analysis.analyze(problem, g_function(x), calc_second_order=second_order, seed=1)["ST"]

        seconds, ours = timed(
            lambda own=second_order: uq.simulation.sobol_indices(model, inputs, 8192, second_order=own)
        )
        peer_seconds, theirs = timed(peer_sobol)
        gap = np.abs(ours.total.numpy() - theirs).max()
        title = f"Sobol, 10 inputs, 8,192 base points{', with pairs' * second_order}"
        yield [title, seconds, peer_seconds, f"{peer_seconds / seconds:.0f}×", f"totals within {gap:.3f}"]


if __name__ == "__main__":
    arguments(__doc__).parse_args()
    print_table(["Work", "torchuq, s", "SALib, s", "Ratio", "Answers"], rows())
