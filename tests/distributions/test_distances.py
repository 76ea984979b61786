import math

import numpy as np
import pytest
from scipy import stats

import torchuq as uq
from torchuq import distributions as d


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_closed_forms_for_normals(unit):
    p, shifted, wide = uq.Normal(0, unit), uq.Normal(unit, unit), uq.Normal(unit, 2 * unit)
    assert d.ks_distance(p, shifted) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=1e-9)
    assert d.dissimilarity(p, shifted) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=1e-6)
    assert d.kl_divergence(p, wide) == pytest.approx(math.log(2) - 0.25, abs=1e-9)
    assert d.hellinger_distance(p, wide) ** 2 == pytest.approx(1 - math.sqrt(0.8) * math.exp(-0.05), abs=1e-9)
    assert d.wasserstein_distance(p, wide, order=2) / unit == pytest.approx(math.sqrt(2))
    assert d.moment_distance(p, wide) == pytest.approx(math.sqrt(0.5))


def test_samples_agree_with_scipy():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=37).round(1), rng.gamma(2, size=90).round(1)
    assert d.ks_distance(a, b) == pytest.approx(stats.ks_2samp(a, b).statistic)
    assert d.ks_distance(a, stats.norm()) == pytest.approx(stats.kstest(a, "norm").statistic)
    assert d.wasserstein_distance(a, b) == pytest.approx(stats.wasserstein_distance(a, b))


def test_supports_that_differ():
    left, right = uq.Uniform(0, 1), uq.Uniform(2, 3)
    assert [d.ks_distance(left, right), d.hellinger_distance(left, right)] == pytest.approx([1, 1])
    assert d.kl_divergence(left, right) == math.inf
    assert d.kl_divergence(left, uq.Uniform(0, 2)) == pytest.approx(math.log(2))
    assert d.dissimilarity(left, uq.Uniform(0.5, 1.5)) == pytest.approx(0.5, abs=1e-3)


def test_densities_of_samples():
    a, b = uq.Normal(0, 1).sample(20_000, seed=1), uq.Normal(1, 1).sample(20_000, seed=2)
    assert d.hellinger_distance(a, b) == pytest.approx(math.sqrt(1 - math.exp(-1 / 8)), abs=0.015)
    assert d.kl_divergence(uq.Empirical([0, 1], [3, 1]), [0, 1]) == pytest.approx(stats.entropy([3, 1], [1, 1]))
