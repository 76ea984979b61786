import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchuq as uq
from torchuq.distributions import kl_divergence, ks_distance
from torchuq.inference import Band, confidence_band, fuse

TESTS = [88, 90.5, 91.2, 93, 94.1, 97]
PRIOR = uq.Normal(100, 5)


def chaos(level=1, unit=1):
    return uq.chaos.project(lambda x: unit * x[:, 0], uq.Inputs({"x": PRIOR}), level)


def test_exact_reference(tmp_path):
    fused = fuse(PRIOR, TESTS)
    x = [80, 95, 110]
    ratios = (fused.distribution.log_prob(x) - PRIOR.log_prob(x)).exp()
    assert [fused.kl, *ratios] == pytest.approx([0.100076, 2.34362, 1.07352, 0.76396], abs=5e-6)
    assert kl_divergence(fused.distribution, PRIOR) == pytest.approx(fused.kl)
    assert fused.distribution.to_normal(fused.distribution.from_normal(9.5)) == pytest.approx(9.5)
    uq.save(fused, tmp_path / "fused")
    assert uq.load(tmp_path / "fused").summary() == fused.summary()


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_chaos_reference(unit):
    fused = fuse(chaos(unit=unit), unit * np.array(TESTS))
    assert fused.kl == pytest.approx(0.149413, abs=5e-5)
    assert [fused.expansion.mean / unit, fused.expansion.std / unit] == pytest.approx([97.493, 5.788], abs=1e-3)
    assert fuse(chaos(), TESTS, method="exact").kl == pytest.approx(0.100076, abs=5e-5)


def test_more_terms_get_nearer_to_the_exact_answer():
    fused = fuse(chaos(4), TESTS)
    assert 0.100076 < fused.kl < 0.14
    assert fused.band.contains(fused.distribution)
    assert ks_distance(fused.expansion.sample(2**16, design="sobol"), fused.distribution) < 0.005


@pytest.mark.parametrize("seed", range(6))
def test_the_taut_string_matches_a_general_optimiser(seed):
    tests = np.sort(np.random.default_rng(seed).normal(100 + seed - 3, [2, 8][seed % 2], 25))
    fused = fuse(PRIOR, tests, 0.5)
    cells, band = np.diff([0, *PRIOR.cdf(tests), 1]), fused.band
    gates = optimize.LinearConstraint(np.tri(25, 26), band.lower, band.upper)
    constraints = [gates, optimize.LinearConstraint(np.ones(26), 1, 1)]
    options = {"bounds": [(1e-12, 1)] * 26, "constraints": constraints, "tol": 1e-13, "options": {"maxiter": 999}}
    best = optimize.minimize(
        lambda p: special.rel_entr(p, cells).sum(), np.full(26, 1 / 26), jac=lambda p: np.log(p / cells), **options
    )
    assert fused.kl == pytest.approx(best.fun, abs=1e-6)


def test_a_prior_inside_is_unchanged():
    assert fuse(PRIOR, [95, 99, 104]).distribution is PRIOR
    fused = fuse(chaos(2), [95, 99, 104])
    assert (fused.kl, fused.changed) == (0, False)
    assert torch.equal(fused.expansion.coefficients, chaos(2).coefficients)


@pytest.mark.parametrize("shift", [-50, 100, 1e5])
@pytest.mark.parametrize("level", [1, 3])
def test_tests_far_from_the_simulation(shift, level):
    tests = np.array(TESTS) + shift
    with pytest.warns(uq.AccuracyWarning, match="disagree"):
        fused = fuse(chaos(level), tests)
    assert fused.disagree
    assert fused.band.contains(fused.distribution)
    with pytest.raises(uq.InputError, match="hardly overlap"):
        fuse(PRIOR, tests)


def test_a_shape_that_cannot_fit_is_not_called_converged():
    tests = np.random.default_rng(0).normal([94, 106], 0.5, (200, 2)).ravel()
    with pytest.warns(uq.ConvergenceWarning, match="Raise the degree"):
        assert not fuse(chaos(), tests).converged


def test_samples_as_prior_and_own_band():
    assert fuse(PRIOR.sample(2**16, design="sobol"), TESTS).kl == pytest.approx(0.100076, abs=1e-4)
    assert fuse(PRIOR, band=Band([100], [0.75], [1])).kl == pytest.approx(0.75 * np.log(1.5) + 0.25 * np.log(0.5))


@pytest.mark.parametrize("kind", ["dkw", "kolmogorov", "tails"])
@pytest.mark.parametrize("count", [1, 6, 40])
def test_band_coverage(kind, count):
    band, draws = confidence_band(range(count), 0.9, kind), np.sort(np.random.default_rng(0).random((100_000, count)))
    covered = ((draws >= band.lower.numpy()) & (draws <= band.upper.numpy())).all(1).mean()
    assert covered > 0.897
    assert kind == "dkw" or covered < 0.903


def test_a_test_that_the_result_rules_out_is_named():
    with pytest.warns(uq.AccuracyWarning, match="1 of the 4 tests, such as 70"):
        assert not fuse(PRIOR, [70, 98, 101, 104]).changed
