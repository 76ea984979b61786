"""The error and the calls of the active methods on black boxes, beside the published figures."""

import statistics
import warnings
from collections.abc import Iterator
from typing import Any

from measuring import arguments, has_data, print_table
from reliability_suite import black_box, lognormal_sum_of_normals, suite, truss_23
from reliability_unseen import unseen

from torchuq import reliability
from torchuq.problems import Problem

COLUMNS = ["Seeds", "Median error", "Median calls", "Converged", "Worst error when converged", "Interval holds"]
LARGE = {
    "lognormal_sum 40": ("lognormal_sum", {"dimension": 40}, "1.1%, 401"),
    "lognormal_sum 100": ("lognormal_sum", {"dimension": 100}, "3.0%, 715"),
    "lognormal_sum 250": ("lognormal_sum", {"dimension": 250}, "2.4%, 1,549"),
    "beam_215": ("beam_215", {}, "2.8%, 1,040"),
    "dome_truss": ("dome_truss", {}, "3.0%, 764 (another dome)"),
    "shear_frame": ("shear_frame", {}, "2.4%, 367 (another frame)"),
}


def measure(method: str, problem: Problem, seeds: int, **options: Any) -> list[Any]:
    """With five seeds at most above 50 inputs."""
    seeds = min(seeds, 5) if len(problem.inputs) > 50 else seeds
    truth, run = problem.reference["probability"], getattr(reliability, method)
    results = [run(problem.model, problem.inputs, seed=seed, **options) for seed in range(seeds)]
    errors = [abs(result.probability / truth - 1) for result in results]
    trusted = [error for error, result in zip(errors, results, strict=True) if result.converged]
    return [
        seeds,
        f"{statistics.median(errors):.1%}",
        f"{statistics.median(result.calls for result in results):g}",
        len(trusted),
        f"{max(trusted):.1%}" if trusted else "",
        sum(result.interval[0] <= truth <= result.interval[1] for result in results),
    ]


def small(seeds: int) -> Iterator[list[Any]]:
    for name, method, published in (
        ("four_branch", "ak_mcs", "2% after 116 added"),
        ("four_branch", "al_svm", "2% after 73 added"),
        ("square_jump", "al_svm", "2% after 17 added"),
        ("four_branch", "ak_is", ""),
    ):
        yield [name, method, published, *measure(method, black_box(name), seeds)]
    for name in ("four_branch", "square_jump"):
        yield [name, "al_svm, values", "", *measure("al_svm", black_box(name), min(seeds, 10), interval="values")]


def large(seeds: int) -> Iterator[list[Any]]:
    for label, (name, options, published) in LARGE.items():
        problem = black_box(name, **options)
        yield [label, "gsir", published, *measure("gsir", problem, seeds)]
        yield [label, "estimate", "", *measure("estimate", problem, seeds)]
        if label == "lognormal_sum 40":
            yield [label, "gsir, linear", "42%, 1,241", *measure("gsir", problem, min(seeds, 5), kernel="linear")]
    of_normals = measure("gsir", lognormal_sum_of_normals(250), seeds)
    yield ["lognormal_sum 250, normal inputs", "gsir", LARGE["lognormal_sum 250"][2], *of_normals]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parts = ["suite", "truss", "small", "large", "unseen"]
    parser.add_argument("--part", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--unseen-seeds", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.part:
        if part in ("small", "large"):
            print_table(
                ["Problem", "Method", "Published", *COLUMNS], (small if part == "small" else large)(options.seeds)
            )
        elif part == "truss":
            print_table(["Problem", *COLUMNS], [["23-bar truss", *measure("estimate", truss_23(), options.seeds)]])
        elif part == "unseen" or has_data(options.data):
            problems, count = (
                (unseen(), options.unseen_seeds) if part == "unseen" else (suite(options.data), options.seeds)
            )
            rows = (
                [name, len(p.inputs), p.reference["probability"], *measure("estimate", p, count)]
                for name, p in problems.items()
            )
            print_table(["Problem", "Inputs", "Truth", *COLUMNS], rows)
