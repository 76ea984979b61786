"""Every reliability method on every benchmark, and how often the sampling methods' intervals hold the truth."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from measuring import arguments, has_data, print_table
from reliability_suite import black_box, suite

import torchuq as uq
from torchuq import reliability
from torchuq.problems import Problem

APPROXIMATIONS = {name: getattr(reliability, name) for name in ("form", "sorm", "sospa", "dr_sospa")}
SAMPLING: dict[str, Callable[..., Any]] = {
    "Monte Carlo": reliability.monte_carlo,
    "importance": reliability.importance_sampling,
    "cross-entropy": functools.partial(reliability.importance_sampling, method="cross_entropy"),
    "subset": reliability.subset_simulation,
}


def own_problems() -> dict[str, Problem]:
    problems = {name: black_box(name) for name in ("parabola", "beam_215", "dome_truss", "square_jump")}
    problems |= {f"lognormal_sum {n}": black_box("lognormal_sum", dimension=n) for n in (40, 100, 250)}
    return problems | {"four_branch, correlated": black_box("four_branch"), "shear_frame": black_box("shear_frame")}


def cell(method: Callable[..., Any], problem: Problem) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = method(problem.model, problem.inputs)
    if not result.converged:
        return f"not converged ({result.calls:,})"
    warned = any("screening removed no" not in str(warning.message) for warning in caught)
    ratio = result.probability / problem.reference["probability"]
    return f"{ratio:.3f}{' W' * warned} ({result.calls:,})"


def ratios(problems: dict[str, Problem]) -> Iterator[list[Any]]:
    for name, problem in problems.items():
        methods = APPROXIMATIONS | SAMPLING
        if name == "shear_frame":  # Each run takes a millisecond or more.
            methods |= {label: functools.partial(method, samples=2000) for label, method in SAMPLING.items()}
        yield [
            name,
            len(problem.inputs),
            problem.reference["probability"],
            *(cell(m, problem) for m in methods.values()),
        ]


def coverage(problems: dict[str, Problem], seeds: int) -> Iterator[list[Any]]:
    totals = dict.fromkeys(SAMPLING, 0)
    for name, problem in problems.items():
        row: list[Any] = [name]
        for label, method in SAMPLING.items():
            results = [method(problem.model, problem.inputs, seed=seed) for seed in range(seeds)]
            held = sum(r.interval[0] <= problem.reference["probability"] <= r.interval[1] for r in results)
            totals[label] += held
            row.append(f"{held / seeds:.0%}")
        yield row
    yield ["All", *(f"{held / seeds / len(problems):.1%}" for held in totals.values())]


def references() -> Iterator[list[Any]]:
    for name, samples in (("dome_truss", 5_000_000), ("shear_frame", 150_000)):
        problem = uq.problems.get(name)
        result = reliability.monte_carlo(problem.model, problem.inputs, samples, seed=1000)
        yield [name, samples, f"{result.probability:.4g}", result.cov]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument(
        "--part", nargs="+", choices=["ratios", "coverage", "references"], default=["ratios", "coverage"]
    )
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    shared = suite(options.data) if has_data(options.data) else {}
    if "ratios" in options.part:
        print_table(["Problem", "Inputs", "Truth", *APPROXIMATIONS, *SAMPLING], ratios(shared | own_problems()))
    if "coverage" in options.part and shared:
        print_table(["Problem", *SAMPLING], coverage(shared, options.seeds))
    if "references" in options.part:
        print_table(["Problem", "Points", "Probability", "Coefficient of variation"], references())
