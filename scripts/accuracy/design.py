"""Reliability-based design, sensitivity indices, copulas and multifidelity means, against their known answers."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from measuring import arguments, print_table
from scipy import stats

import torchuq as uq

SEEDS = range(10)
CHECK_POINTS = 2**21


def designs() -> Iterator[list[Any]]:
    """Each design is checked by plain quasi-Monte Carlo on the model itself."""
    for name in ("youn_choi", "column_design", "cantilever_design"):
        problem = uq.problems.get(name)
        known = problem.reference

        def black_box(x: torch.Tensor, model: Any = problem.model) -> dict[str, torch.Tensor]:
            return model(x.detach())

        for kind, model in (("torch model", problem.model), ("black box", black_box)):
            errors, ratios, calls, held = [], [], [], []
            for seed in SEEDS:
                found = uq.design.optimize(
                    known["cost"], model, problem.inputs, known["variables"], known["allowed"], seed=seed
                )
                margins = problem.model(found.inputs.sample(CHECK_POINTS, "sobol", seed=100 + seed))
                truth = torch.stack([(own <= 0).double().mean() for own in margins.values()])
                errors.append(abs(found.cost / known["least_cost"] - 1))
                ratios.append(float(truth.max()) / known["allowed"])
                calls.append(found.calls)
                held += ((found.interval[:, 0] <= truth) & (truth <= found.interval[:, 1]))[truth > 1e-4].tolist()
            yield [
                name,
                kind,
                f"{statistics.median(errors):.2%} ({max(errors):.2%})",
                f"{statistics.median(ratios):.3f} ({max(ratios):.3f})",
                f"{statistics.median(calls):,.0f} ({max(calls):,})",
                f"{sum(held)} of {len(held)}",
            ]


def shapley_effects() -> Iterator[list[Any]]:
    ishigami = uq.problems.get("ishigami")
    normals = {"a": uq.Normal(), "b": uq.Normal(), "c": uq.Normal(0, 2)}
    conditional = normals | {"c": uq.Conditional(uq.Normal, mean="1.8 * b", std=2 * math.sqrt(0.19))}
    of_sum = [0.104167, 0.418229, 0.477604]
    cases = {
        "Ishigami": (ishigami.model, ishigami.inputs, [0.435747, 0.442411, 0.121842]),
        "A sum of correlated normals": (lambda x: x.sum(1), uq.Inputs(normals, {("b", "c"): 0.9}), of_sum),
        "The same, as a `Conditional`": (lambda x: x.sum(1), uq.Inputs(conditional), of_sum),
    }
    for name, (model, inputs, exact) in cases.items():
        found = [uq.sensitivity.shapley(model, inputs, seed=seed) for seed in SEEDS]
        errors = [float((own.values - torch.tensor(exact)).abs().max()) for own in found]
        held = sum(
            low <= value <= high for own in found for (low, high), value in zip(own.interval, exact, strict=True)
        )
        yield [name, f"{statistics.median(errors):.4f} ({max(errors):.4f})", found[0].calls, f"{held} of 30"]


def tails() -> Iterator[list[Any]]:
    """Both of two inputs below their 0.1% points, with Kendall's τ of 0.5."""
    families = uq.distributions
    exact = {families.GaussianCopula: 1.6544e-4, families.Clayton: 7.0711e-4, families.GumbelCopula: 5.7195e-5}
    for family, truth in exact.items():
        inputs = uq.Inputs({"a": uq.Normal(), "b": uq.Normal()}, copula=family(tau=0.5))
        found = [
            uq.reliability.importance_sampling(lambda x: x - stats.norm.ppf(1e-3), inputs, system="parallel", seed=seed)
            for seed in SEEDS
        ]
        held = sum(own.interval[0] <= truth <= own.interval[1] for own in found)
        yield [family.__name__, truth, statistics.median(own.probability for own in found), f"{held} of 10"]


def monomials() -> Iterator[list[Any]]:
    models = [lambda x, power=power: x[:, 0] ** power for power in (5, 4, 3, 2, 1)]
    costs = [1, 0.1, 0.01, 0.001, 0.0001]
    inputs = uq.Inputs({"x": uq.Uniform()})
    for budget in (100, 1000):
        found = [uq.simulation.multifidelity_mean(models, costs, inputs, budget, seed=seed) for seed in range(400)]
        gain = (1 / 11 - 1 / 36) / np.mean([(own.mean - 1 / 6) ** 2 for own in found])
        held = np.mean([own.interval[0] <= 1 / 6 <= own.interval[1] for own in found])
        pilot = found[0].pilot
        yield [budget, pilot, f"{gain / budget:.0f}", f"{gain / (budget - pilot * sum(costs)):.0f}", f"{held:.1%}"]


TABLES = {
    "designs": (
        ["Problem", "As a", "Error of the cost", "Probability over target", "Calls", "Intervals hold"],
        designs,
    ),
    "shapley": (["Problem", "Largest error of an effect", "Calls", "Intervals hold"], shapley_effects),
    "tails": (["Copula", "Exact", "Median estimate", "Intervals hold"], tails),
    "monomials": (["Budget", "Pilot", "Variance falls", "Pilot's cost aside", "Intervals hold"], monomials),
}

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(TABLES), choices=list(TABLES))
    for part in parser.parse_args().parts:
        print_table(TABLES[part][0], TABLES[part][1]())
