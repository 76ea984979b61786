"""The time of the reliability methods on large problems, and the memory of a long Monte Carlo run."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from measuring import arguments, peak_megabytes, print_table, timed

import torchuq as uq
from torchuq.simulation.adapter import ModelAdapter


def times(device: str) -> Iterator[list[Any]]:
    sums, beam = uq.problems.get("lognormal_sum"), uq.problems.get("beam_215")
    for label, method, problem, options in (
        ("Monte Carlo, 100 lognormals", "monte_carlo", sums, {"samples": 10**6}),
        ("Subset simulation, 100 lognormals", "subset_simulation", sums, {}),
        ("FORM, the beam", "form", beam, {}),
        ("SORM, the beam", "sorm", beam, {}),
    ):
        run = getattr(uq.reliability, method)
        seconds, result = timed(lambda r=run, p=problem, o=options: r(p.model, p.inputs.to(device), **o))
        yield [label, result.calls, seconds]


def adapter_shares() -> Iterator[list[Any]]:
    """What the adapter adds to Monte Carlo of a cheap model, with and without the model's own copy of the points."""
    for dimension in (2, 100):
        problem = uq.problems.get("lognormal_sum", dimension=dimension)
        batches = 20
        x = problem.inputs.sample(2**20 // dimension)
        adapter = ModelAdapter(problem.model, problem.inputs)
        whole = timed(partial(uq.reliability.monte_carlo, problem.model, problem.inputs, batches * len(x)))[0] / batches
        adapted = timed(partial(adapter, x), 50)[0]
        direct = timed(partial(problem.model, x), 50)[0]
        copy = timed(x.clone, 50)[0]
        yield [dimension, f"{(adapted - direct - copy) / whole:.1%}", f"{copy / whole:.1%}"]


def memory(samples: int) -> str:
    """The peak of a process of its own."""
    return subprocess.run(
        [sys.executable, __file__, "--samples", str(samples)], capture_output=True, text=True, check=True
    ).stdout.strip()


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, help="only run Monte Carlo on this many points, and print the peak MB")
    options = parser.parse_args()
    if options.samples:
        problem = uq.problems.get("four_branch")
        uq.reliability.monte_carlo(problem.model, problem.inputs, options.samples)
        print(round(peak_megabytes()))
    else:
        # A child starts from its parent's peak, so these go first.
        print_table(["Monte Carlo points, four branch", "Peak MB"], ([f"{n:,}", memory(n)] for n in (10**6, 10**8)))
        print_table(["Work", "Calls", "Seconds"], times(options.device))
        print_table(["Inputs", "The adapter, of the time", "The copy"], adapter_shares())
