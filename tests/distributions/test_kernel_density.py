import numpy as np
import pytest
from scipy import stats

import torchuq as uq
from torchuq.distributions import ks_distance


@pytest.mark.parametrize("count", [6, 300, 5000])
def test_matches_the_plain_sum_of_kernels(count):
    data = np.random.default_rng(count).gamma(3, size=count)
    density = uq.KernelDensity(data)
    kernels = stats.norm(data, density.bandwidth)
    x = density.icdf(np.linspace(0.001, 0.999, 200)).numpy()
    np.testing.assert_allclose(density.log_prob(x).exp(), kernels.pdf(x[:, None]).mean(1), rtol=2e-3)
    np.testing.assert_allclose(density.cdf(x), kernels.cdf(x[:, None]).mean(1), atol=1e-5)
    assert density.mean == pytest.approx(data.mean(), rel=1e-5)
    assert density.variance == pytest.approx(data.var() + density.bandwidth**2, rel=1e-4)


def test_bandwidth_maximises_the_plain_leave_one_out_likelihood():
    data = np.random.default_rng(0).normal([-3, 3], 1, (100, 2)).ravel()

    def likelihood(width):
        kernels = stats.norm.pdf(data[:, None], data, width) * (1 - np.eye(len(data)))
        return np.log(kernels.sum(1)).sum()

    best = max(np.geomspace(0.05, 3, 200), key=likelihood)
    assert uq.KernelDensity(data).bandwidth == pytest.approx(best, rel=0.05)


def test_rounded_data_and_outliers_do_not_spoil_the_bandwidth():
    data = np.random.default_rng(1).normal(size=400)
    assert uq.KernelDensity(data.round(1)).bandwidth > 0.1
    assert uq.KernelDensity([*data, 1e6]).bandwidth < 0.6


def test_units_do_not_matter():
    data = np.random.default_rng(2).normal(size=50)
    assert uq.KernelDensity(1e-12 * data).bandwidth * 1e12 == pytest.approx(uq.KernelDensity(data).bandwidth)


@pytest.mark.parametrize("law", [uq.Normal(0, 1), uq.LogNormal(mean=1, std=1), uq.Cauchy(0, 1)])
def test_a_large_sample_recovers_its_law(law):
    assert ks_distance(uq.KernelDensity(law.sample(200_000)), law) < 0.005
