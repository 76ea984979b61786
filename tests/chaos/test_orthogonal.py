import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchuq as uq
from torchuq.chaos import gauss_rule, polynomials


@pytest.mark.parametrize(
    ("law", "roots", "evaluate"),
    [
        (uq.Normal(0, 1), special.roots_hermitenorm, special.eval_hermitenorm),
        (uq.Uniform(-1, 1), special.roots_legendre, special.eval_legendre),
        (uq.Exponential(1), special.roots_laguerre, special.eval_laguerre),
        (uq.Weibull(scale=1, shape=1), special.roots_laguerre, special.eval_laguerre),
        (uq.Histogram([-1, 0.3, 1], [1.3, 0.7]), special.roots_legendre, special.eval_legendre),
        (
            uq.Gamma(3.5, scale=1),
            lambda n: special.roots_genlaguerre(n, 2.5),
            lambda n, x: special.eval_genlaguerre(n, 2.5, x),
        ),
        (
            uq.Beta(2, 0.5, -1, 1),
            lambda n: special.roots_jacobi(n, -0.5, 1),
            lambda n, x: special.eval_jacobi(n, -0.5, 1, x),
        ),
    ],
)
@pytest.mark.parametrize("count", [1, 4, 25])
def test_against_scipy(law, roots, evaluate, count):
    nodes, weights = gauss_rule(law, count)
    expected_nodes, expected_weights = roots(count)
    expected_weights /= expected_weights.sum()
    np.testing.assert_allclose(nodes, expected_nodes, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(weights, expected_weights, rtol=1e-8)
    theirs = evaluate(count - 1, expected_nodes)
    theirs *= np.sign(theirs[-1]) / np.sqrt(expected_weights @ theirs**2)
    np.testing.assert_allclose(polynomials(law, count - 1)(expected_nodes)[:, -1], theirs, rtol=1e-7)


def test_long_rules_keep_every_node():
    for law, count in ((uq.Normal(0, 1), 35), (uq.Beta(1, 1, -1, 1), 120), (uq.Uniform(-1, 1), 120)):
        nodes, weights = gauss_rule(law, count)
        assert len(nodes.unique()) == count
        assert (weights > 0).all()
        if count == 120:
            assert weights @ nodes**100 == pytest.approx(1 / 101, rel=1e-11)


@pytest.mark.parametrize("log_std", [1e-4, 0.1, 0.6])
def test_lognormal_rule_gives_its_moments(log_std):
    nodes, weights = gauss_rule(uq.LogNormal(log_mean=0, log_std=log_std), 5)
    for order in range(10):
        assert weights @ nodes**order == pytest.approx(math.exp(order**2 * log_std**2 / 2), rel=1e-9)


def test_few_data_values_are_their_own_rule():
    for count in (3, 4, 50):
        nodes, weights = gauss_rule([0, 0, 1, 1, 1, 4], count)
        assert nodes.tolist() == [0, 1, 4]
        assert weights.tolist() == pytest.approx([1 / 3, 1 / 2, 1 / 6])
    assert polynomials([0, 0, 1, 1, 1, 4], 9).degree == 2


def test_raw_data_in_awkward_units_at_high_degree():
    data = 2e11 + 1e9 * np.random.default_rng(0).normal(size=300)
    values = polynomials(data, 20)(data)
    torch.testing.assert_close(values.T @ values / 300, torch.eye(21, dtype=torch.float64), atol=1e-8, rtol=0)


@pytest.mark.parametrize("law", [uq.Cauchy(0, 1), stats.t(5)])
def test_missing_moments_are_refused(law):
    with pytest.raises(uq.InputError, match="Truncated"):
        polynomials(law, 4)
