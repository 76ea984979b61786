"""GSIR where one predictor leaves scatter about its link."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import ncx2, norm

import torchuq as uq
from torchuq.reliability.active.emulators.gsir import ScatterTrend


def test_the_scatter_follows_a_trend_in_the_runs_and_invents_none():
    rng = np.random.default_rng(0)
    levels = torch.from_numpy(rng.uniform(-1, 1, 4000))
    errors = torch.from_numpy(rng.normal(size=4000))
    asked = torch.tensor([-0.8, 0.0, 0.8], dtype=torch.float64)
    growing = errors * levels.exp()
    stds = ScatterTrend(levels, growing).factor(asked) * growing.square().mean().sqrt()
    assert torch.allclose(stds, asked.exp(), rtol=0.1)
    assert torch.equal(ScatterTrend(levels, errors).factor(asked), torch.ones_like(asked))


def test_it_converges_on_many_small_curvatures():
    """The sum of (u + 4)² over 30 inputs is a noncentral chi-square."""
    count = 30
    limit = ncx2.isf(0.002, count, 16 * count)
    inputs = uq.Inputs({f"u{index}": uq.Normal() for index in range(count)})
    model = uq.Simulator(lambda u: limit - ((u + 4) ** 2).sum(1), takes="numpy")
    result = uq.reliability.gsir(model, inputs)
    assert result.converged
    assert result.interval[0] < 0.002 < result.interval[1]
    assert abs(math.log(result.probability / 0.002)) < 0.1


def test_the_classical_method_warns_of_its_interval():
    inputs = uq.Inputs({name: uq.Normal() for name in "abc"})
    with pytest.warns(uq.AccuracyWarning, match="often misses"):
        result = uq.reliability.gsir(lambda u: 2 - u.sum(1) / 3**0.5, inputs, kernel="linear", tolerance=0.3)
    assert result.probability == pytest.approx(0.02275, rel=0.3)


def test_failure_in_two_lobes_is_left_to_the_emulators_of_estimate(tmp_path):
    def margin(u):
        return 9 - u[:, 0] - 0.6 * u[:, 1] ** 2

    exact, _ = quad(lambda t: norm.pdf(t) * norm.sf(9 - 0.6 * t**2), -9, 9)
    learner = uq.reliability.ActiveLearner(uq.Inputs({name: uq.Normal() for name in "ab"}), "gsir")
    while not learner.done:
        x = learner.ask(8)
        learner.tell(x, margin(x))
    uq.save(learner, tmp_path / "learner")
    for result in (learner.result(), uq.load(tmp_path / "learner").result()):
        assert "Gaussian process" in result.details["emulator"]
        assert result.probability == pytest.approx(exact, rel=0.05)
