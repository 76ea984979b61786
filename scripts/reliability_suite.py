"""The benchmarks of the TNO problem repository, as black boxes."""

import json
from pathlib import Path

import numpy as np

import torchuq as uq
from torchuq.problems import Problem

_LAWS = {"normal": uq.Normal, "lognormal": uq.LogNormal, "exponential": uq.Exponential}


def suite(folder: Path) -> dict[str, Problem]:
    """The problems of `reliability_suite.json`. Their formulas are run as Python, so use only a file that you trust."""
    problems = {}
    for entry in json.loads((folder / "reliability_suite.json").read_text())["problems"]:
        laws = {f"x{index + 1}": _LAWS[law.pop("dist")](**law) for index, law in enumerate(entry["inputs"])}
        model = uq.Simulator(eval(f"lambda x: {entry['limit_state']}", {"np": np}), takes="numpy")
        problems[entry["name"]] = Problem(model, uq.Inputs(laws), {"probability": entry["probability"]})
    return problems


def truss_23() -> Problem:
    """The midspan deflection of a plane truss of 23 bars under six loads, in closed form. It fails beyond 0.12 m."""
    on_chords = np.array([36, 100, 140, 140, 100, 36])
    on_braces = np.sqrt(2) * np.array([2, 6, 10, 10, 6, 2])

    def margin(x: np.ndarray) -> np.ndarray:
        loads = x[:, 4:]
        return 0.12 - loads @ on_chords / (x[:, 0] * x[:, 1]) - loads @ on_braces / (x[:, 2] * x[:, 3])

    means = {"E1": 2.1e11, "A1": 2e-3, "E2": 2.1e11, "A2": 1e-3}
    bars = {name: uq.LogNormal(mean=mean, cov=0.1) for name, mean in means.items()}
    loads = {f"P{index}": uq.Gumbel(mean=5e4, std=7.5e3) for index in range(1, 7)}
    return Problem(uq.Simulator(margin, takes="numpy"), uq.Inputs(bars | loads), {"probability": 1.517e-3})


def lognormal_sum_of_normals(dimension: int) -> Problem:
    """`lognormal_sum` with standard normal inputs, which the model exponentiates, as in Yin's own study."""
    reference = uq.problems.get("lognormal_sum", dimension=dimension).reference
    log_variance = np.log(1 + 0.2**2)

    def margin(u: np.ndarray) -> np.ndarray:
        return dimension + 0.6 * np.sqrt(dimension) - np.exp(np.sqrt(log_variance) * u - log_variance / 2).sum(1)

    inputs = uq.Inputs({f"u{index + 1}": uq.Normal() for index in range(dimension)})
    return Problem(uq.Simulator(margin, takes="numpy"), inputs, reference)


def black_box(name: str, **options: object) -> Problem:
    """One of torchuq's own problems, with its gradients hidden."""
    import torch

    problem = uq.problems.get(name, **options)
    model = uq.Simulator(lambda x: problem.model(torch.from_numpy(x)), takes="numpy")
    return Problem(model, problem.inputs, problem.reference)
