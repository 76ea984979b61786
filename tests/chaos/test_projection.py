import json
import math

import numpy as np
import pytest
import torch

import torchuq as uq
from torchuq.chaos import project
from torchuq.distributions import ks_distance


def iid(law, count):
    return uq.Inputs({f"x{i + 1}": law for i in range(count)})


def test_a_large_mean_costs_no_digits():
    pce = project(lambda x: x[:, 0] ** 2, iid(uq.Normal(500, 0.5), 1), level=8)
    assert [pce.mean, pce.variance] == pytest.approx([250000.25, 250000.125], rel=1e-11)


@pytest.mark.parametrize("level", range(1, 11))
def test_truncated_input_at_every_degree(level):
    pce = project(lambda x: x[:, 0], iid(uq.Truncated(uq.Normal(2e5, 4000), 192_000, 208_000), 1), level)
    assert [pce.mean, pce.std] == pytest.approx([2e5, 3518.5026], abs=5e-5)


def test_the_degree_stops_at_the_data():
    data = np.array([0, 0, 1, 1, 1, 4])
    model = uq.Simulator(lambda x: x[:, 0].exp())
    pce = project(model, iid(uq.Empirical(data), 1), level=7)
    assert (pce.degree, pce.calls, model.calls) == (2, 3, 3)
    assert [pce.mean, pce.variance, pce.error] == pytest.approx([np.exp(data).mean(), np.exp(data).var(), 0])


def test_a_constant_input():
    pce = project(lambda x: x[:, 0] * x[:, 1], uq.Inputs({"x1": uq.Normal(0, 1), "x2": 4}))
    assert pce.variance == pytest.approx(16)
    assert pce.sobol().first.tolist() == pytest.approx([1, 0])
    assert project(lambda x: x[:, 0], uq.Inputs({"x": 4})).distribution().mean == 4


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_sparse_grid_does_not_alias_or_repeat(level):
    seen = []
    pce = project(lambda x: seen.append(x) or (x**2).sum(1), iid(uq.Normal(0, 1), 6), level)
    assert [pce.mean, pce.variance] == pytest.approx([6, 12 if level > 1 else 0], abs=1e-10)
    assert len(torch.cat(seen).round(decimals=9).unique(dim=0)) == pce.calls
    assert level > 1 or pce.calls == 13


@pytest.mark.parametrize("grid", ["smolyak", "tensor"])
def test_polynomials_of_the_level_are_reproduced(grid):
    laws = {"a": uq.Gumbel(mean=1, std=0.3), "b": uq.Empirical([0, 1, 1, 3]), "c": uq.Uniform(0, 2), "d": 2.0}
    inputs = uq.Inputs(laws | {"e": uq.Empirical([1, 2])})

    def model(x):
        a, b, c, d, e = x.T
        return torch.stack([a**4 + a * b * c * e + b**3 * c, d * c**2 * a**2 - e**4], 1)

    x = inputs.sample(50)
    torch.testing.assert_close(project(model, inputs, 4, grid=grid)(x), model(x))


def test_two_hundred_inputs():
    pce = project(lambda x: x.sum(1), iid(uq.Normal(0, 1), 200), level=2)
    assert len(pce.basis) == 20_301
    assert pce.variance == pytest.approx(200)
    x = pce.inputs.sample(20)
    torch.testing.assert_close(pce(x), x.sum(1))


def test_ishigami_indices():
    def ishigami(x):
        return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2

    pce = project(ishigami, iid(uq.Uniform(-math.pi, math.pi), 3), level=14)
    assert [pce.mean, pce.variance] == pytest.approx([3.5, 13.8446], abs=1e-4)
    assert pce.sobol().first.tolist() == pytest.approx([0.3139, 0.4424, 0], abs=1e-4)
    assert pce.sobol().total.tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=1e-4)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-12)])
def test_indices_do_not_depend_on_units(shift, scale):
    pce = project(lambda x: shift + scale * (x[:, 0] + 2 * x[:, 1]), iid(uq.Uniform(0, 1), 2))
    assert pce.sobol().first.tolist() == pytest.approx([0.2, 0.8])


def test_constant_outputs_have_undefined_indices():
    pce = project(lambda x: torch.stack([0 * x[:, 0], x[:, 0] + 3 * x[:, 1], 1 + 0 * x[:, 0]], 1), iid(uq.Normal(), 2))
    assert pce.sobol().first[:, 1].tolist() == pytest.approx([0.1, 0.9])
    assert pce.sobol().total[:, [0, 2]].isnan().all()
    assert json.loads(json.dumps(pce.summary(), allow_nan=False))["sobol"]["first"][0][0] is None


def test_correlated_inputs():
    inputs = uq.Inputs({"u1": uq.Normal(), "w": uq.Empirical([1, 2]), "u2": uq.Normal()}, {("u1", "u2"): 0.5})
    pce = project(lambda x: x.sum(1), inputs)
    assert pce.variance == pytest.approx(3.25)
    torch.testing.assert_close(pce(inputs.sample(9)), inputs.sample(9).sum(1))
    assert "sobol" not in pce.summary()
    with pytest.raises(uq.InputError, match="correlated"):
        pce.sobol()


@pytest.mark.parametrize("level", [3, 4, 5])
def test_the_error_estimate_shows_a_poor_fit(level):
    def peak(x):
        return (-20 * x[:, 0] ** 2).exp()

    assert project(peak, iid(uq.Uniform(-1, 1), 1), level).error > 0.1
    with pytest.warns(uq.AccuracyWarning, match="raise the level"):
        assert project(peak, iid(uq.Uniform(-1, 1), 1), level, validation=50).error > 0.1
    assert project(peak, iid(uq.Uniform(-1, 1), 1), 40, validation=50).error < 1e-8


def test_failed_runs_are_counted_and_refused():
    model = uq.Simulator(lambda x: torch.where(x[:, 0] > 0.9, torch.nan, x[:, 0]), on_failure="nan")
    with pytest.raises(uq.SimulationError, match="1 of 5 runs failed"):
        project(model, iid(uq.Uniform(0, 1), 1), level=4)


@pytest.mark.parametrize("outputs", [1, 3])
def test_fast_evaluation_matches_the_design_matrix_and_has_gradients(outputs):
    pce = project(lambda x: (x.cumsum(1)[:, -outputs:] / 4).exp(), iid(uq.Uniform(0, 1), 10), level=4)
    x = pce.inputs.sample(3).requires_grad_()
    torch.testing.assert_close(pce(x), pce.basis(x) @ pce.coefficients)
    assert torch.autograd.gradcheck(pce, x)
    pce.requires_grad_()(x).sum().backward()
    torch.testing.assert_close(pce.coefficients.grad[:, 0], pce.basis(x).sum(0))


def test_distribution_and_samples():
    pce = project(lambda x: (x.sum(1) / 3).exp(), iid(uq.Normal(), 2), level=7)
    truth = uq.LogNormal(log_mean=0, log_std=math.sqrt(2) / 3)
    assert ks_distance(pce.distribution(), truth) < 0.003
    assert pce.distribution().icdf(0.99) == pytest.approx(float(truth.icdf(0.99)), rel=0.01)
    assert ks_distance(pce.sample(100_000), truth) < 0.006


def test_scarce_data_gives_a_smooth_law_with_the_same_moments():
    pce = project(lambda x: x[:, 0], iid(uq.Empirical([1, 2, 2.5, 4, 7, 8]), 1))
    law = pce.distribution()
    assert [law.mean, law.std] == pytest.approx([float(pce.mean), float(pce.std)], rel=1e-3)
    assert law.log_prob(5.5).exp() > 0.05


def test_saving(tmp_path):
    pce = project(lambda x: {"a": x.prod(1), "b": x.sum(1)}, iid(uq.Weibull(scale=1, shape=3), 3))
    uq.save(pce, tmp_path / "pce")
    loaded, x = uq.load(tmp_path / "pce"), pce.inputs.sample(5)
    assert torch.equal(loaded(x), pce(x))
    assert loaded.summary() == pce.summary()
    torch.testing.assert_close(loaded.output("b")(x), x.sum(1))


def test_a_huge_grid_is_refused_with_its_size():
    with pytest.raises(uq.InputError, match=r"3,486,784,401 grid points"):
        project(lambda x: x[:, 0], iid(uq.Normal(), 20), grid="tensor")
    with pytest.raises(uq.InputError, match="grid points"):
        project(lambda x: x[:, 0], iid(uq.Weibull(scale=1, shape=3), 100), level=200)
