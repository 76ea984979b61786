import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchuq as uq


def mixed(correlation=None):
    laws = {"a": uq.LogNormal(mean=1, std=0.8), "b": uq.Uniform(0, 1), "c": uq.LogNormal(mean=2, std=1)}
    return uq.Inputs(laws | {"d": stats.gamma(2), "e": 4}, correlation)


def test_each_column_follows_its_own_marginal():
    inputs, u = mixed(), torch.linspace(-3, 3, 35, dtype=torch.float64).reshape(7, 5)
    plain = torch.stack([law.from_normal(u[:, i]) for i, law in enumerate(inputs.marginals)], 1)
    torch.testing.assert_close(inputs.from_normal(u), plain)


def test_correlations_are_those_of_the_variables():
    inputs = mixed({("a", "b"): -0.6, "c": {"a": 0.5, "d": 0.3}})
    x = inputs.sample(2**18, "sobol")
    np.testing.assert_allclose(np.corrcoef(x[:, :4].T), inputs.correlation[:4, :4], atol=3e-3)
    torch.testing.assert_close(inputs.from_normal(inputs.to_normal(x[:99])), x[:99])


def test_normal_correlation_matches_closed_forms():
    uniform = uq.Inputs({"a": uq.Uniform(), "b": uq.Uniform()}, 0.7)
    assert uniform.factor[1, 0] == pytest.approx(2 * np.sin(np.pi * 0.7 / 6), abs=1e-10)
    wide = uq.LogNormal(mean=1, std=2)
    assert uq.Inputs({"a": wide, "b": wide}, 0.4).factor[1, 0] == pytest.approx(np.log(2.6) / np.log(5), abs=1e-10)


def test_raw_data_can_be_correlated():
    inputs = uq.Inputs({"a": uq.Empirical([1, 2, 2, 5, 9]), "b": uq.Empirical([0, 1, 3])}, 0.6)
    assert np.corrcoef(inputs.sample(2**16, "sobol").T)[0, 1] == pytest.approx(0.6, abs=3e-3)


def test_joint_density():
    inputs = uq.Inputs({"a": uq.Normal(1, 2), "b": uq.Normal(0, 3)}, [[1, 0.5], [0.5, 1]])
    x = inputs.sample(5)
    np.testing.assert_allclose(inputs.log_prob(x), stats.multivariate_normal([1, 0], [[4, 3], [3, 9]]).logpdf(x))
    frame = pd.DataFrame({"b": x[:, 1], "a": x[:, 0]})
    torch.testing.assert_close(inputs.log_prob(frame), inputs.log_prob(x))


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "c"): -0.9}, "must lie between"),
        ({("a", "b"): 0.7, ("b", "d"): 0.8, ("a", "d"): -0.5}, "contradict"),
        ({("a", "e"): 0.1}, "e cannot be correlated"),
        ({("a", "bb"): 0.1}, "did you mean 'b'"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        (2 * np.eye(5), "not a covariance"),
    ],
)
def test_impossible_correlations(correlation, message):
    with pytest.raises(uq.InputError, match=message):
        mixed(correlation)


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_designs_are_finite_seeded_and_leave_global_state_alone(design):
    inputs = uq.Inputs({f"x{i}": uq.Normal(0, 1) for i in range(40)})
    before = torch.get_rng_state()
    x = inputs.sample(2**15, design, seed=0)
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(5)
    assert x.isfinite().all()
    assert torch.equal(x, inputs.sample(2**15, design, seed=0))
    assert not torch.equal(x, inputs.sample(2**15, design, seed=1))
    assert np.abs(np.cov(x.T) - np.eye(40)).max() < 0.04


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_stratified_designs_put_one_point_in_each_stratum(design):
    x = uq.Inputs({"a": uq.Uniform(), "b": uq.Uniform()}).sample(64, design)
    assert (x * 64).floor().sort(0).values.T.tolist() == [list(range(64))] * 2


def test_saved_inputs_sample_alike(tmp_path):
    inputs = mixed({("a", "b"): 0.4})
    uq.save(inputs, tmp_path / "inputs")
    assert torch.equal(uq.load(tmp_path / "inputs").sample(9), inputs.sample(9))
