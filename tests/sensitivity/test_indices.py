import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchuq as uq
from torchuq.distributions import Clayton, GaussianCopula
from torchuq.sensitivity import from_data, morris, shapley
from torchuq.simulation import sobol_indices

pytestmark = pytest.mark.filterwarnings("error::torchuq.AccuracyWarning")
CUBE = uq.Inputs({name: uq.Uniform(-math.pi, math.pi) for name in "abc"})
FIRST = [0.313905, 0.442411, 0]
JOINT = 0.243684
NORMALS = {"a": uq.Normal(), "b": uq.Normal(), "c": uq.Normal(0, 2)}


def ishigami(x):
    return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2


def total(x):
    return x.sum(1)


def noisy(model):
    generator = torch.Generator().manual_seed(0)
    return lambda x: model(x) + torch.randn(len(x), generator=generator)


def holds(interval, exact):
    exact = torch.as_tensor(exact)
    return bool(((interval[..., 0] <= exact + 1e-9) & (exact <= interval[..., 1] + 1e-9)).all())


def test_shapley_effects_of_ishigami():
    found = shapley(ishigami, CUBE)
    np.testing.assert_allclose(found.values, [0.435747, 0.442411, 0.121842], atol=0.01)
    assert float(found.values.sum()) == pytest.approx(1)
    assert found.calls == 4 * 16384 + 4


@pytest.mark.parametrize(
    "inputs",
    [
        uq.Inputs(NORMALS, {("b", "c"): 0.9}),
        uq.Inputs(NORMALS, copula=GaussianCopula(0.9, names=["c", "b"])),
        uq.Inputs(NORMALS | {"c": uq.Conditional(uq.Normal, mean="1.8 * b", std=2 * 0.19**0.5)}),
    ],
)
def test_shapley_effects_of_a_correlated_sum(inputs):
    np.testing.assert_allclose(shapley(total, inputs).values, [0.104167, 0.418229, 0.477604], atol=0.01)


def test_shapley_effects_under_a_copula_are_those_of_the_conditional_means():
    """With two inputs, an effect is (1 + its own first-order index - the other's) / 2."""
    inputs = uq.Inputs({"a": uq.Uniform(), "b": uq.Exponential(1)}, copula=Clayton(3, flipped="a"))
    x = inputs.sample(2**17, "sobol")
    y = x[:, 0] ** 2 * x[:, 1]
    first = [float(y[column.argsort()].reshape(256, -1).mean(1).var() / y.var()) for column in x.T]
    found = shapley(lambda x: x[:, 0] ** 2 * x[:, 1], inputs)
    assert float(found.values[0]) == pytest.approx((1 + first[0] - first[1]) / 2, abs=0.015)


def test_shapley_takes_groups_constants_and_several_outputs():
    inputs = uq.Inputs({"fixed": 3, **NORMALS}, {("b", "c"): 0.9})
    found = shapley(lambda x: {"sum": x.sum(1), "none": x[:, 0]}, inputs, groups={"pair": ["b", "c"]})
    assert found.names == ["pair", "fixed", "a"]
    np.testing.assert_allclose(found.values[:, 0], [8.6 / 9.6, 0, 1 / 9.6], atol=0.01)
    assert found.values[:, 1].isnan().all()


def test_second_order_and_grouped_indices_by_sampling_and_from_a_chaos():
    exact = np.zeros((3, 3))
    exact[[0, 2], [2, 0]] = JOINT
    groups = {"odd": ["a", "c"]}
    sampled = sobol_indices(ishigami, CUBE, second_order=True)
    np.testing.assert_allclose(sampled.second, exact, atol=0.02)
    assert holds(sampled.second_interval, exact)
    assert sampled.calls == 4096 * 8
    pce = uq.chaos.project(ishigami, CUBE, 12)
    np.testing.assert_allclose(pce.sobol().second, exact, atol=1e-4)
    for found in (sobol_indices(ishigami, CUBE, groups=groups), pce.sobol(groups=groups)):
        assert found.names == ["odd", "b"]
        np.testing.assert_allclose([found.first, found.total], [[FIRST[0] + JOINT, FIRST[1]]] * 2, atol=0.01)


def test_a_chaos_on_a_log_scale_has_the_pairs_of_a_product():
    inputs = uq.Inputs({name: uq.LogNormal(mean=1, std=0.8) for name in "abc"})
    x = inputs.sample(40, "lhs")
    found = uq.chaos.regress(x, x.prod(1), inputs, 1, scale="log").sobol()
    assert float(found.second[0, 1]) == pytest.approx(0.64**2 / (1.64**3 - 1), abs=2e-3)


def test_dependent_inputs_have_sobol_indices_as_a_group():
    inputs = uq.Inputs(NORMALS, {("b", "c"): 0.9})
    groups = {"pair": ["b", "c"]}
    for found in (sobol_indices(total, inputs, groups=groups), uq.chaos.project(total, inputs).sobol(groups=groups)):
        np.testing.assert_allclose(found.first, [8.6 / 9.6, 1 / 9.6], atol=0.01)


def test_a_random_models_noise_is_put_down_to_no_input(tmp_path):
    inputs = uq.Inputs(NORMALS)

    def stored():
        return uq.Simulator(noisy(lambda x: x[:, 0]), store=tmp_path / "runs", identity="noisy")

    with pytest.warns(uq.AccuracyWarning, match="different outputs"):
        sobol = sobol_indices(stored(), inputs)
    with pytest.warns(uq.AccuracyWarning, match="different outputs"):
        effects = shapley(noisy(lambda x: x[:, 0]), inputs)
    with pytest.warns(uq.AccuracyWarning, match="different outputs"):
        screened = morris(noisy(lambda x: x[:, 0]), inputs, 400)
    for values, noise in ((sobol.total, sobol.noise), (effects.values, effects.noise)):
        np.testing.assert_allclose([*values, noise], [0.5, 0, 0, 0.5], atol=0.04)
    assert holds(screened.mu_star_interval[1:], [0, 0])
    assert float(screened.noise_std) == pytest.approx(1, rel=0.1)


def test_morris_and_sobol_agree_with_salib():
    pytest.importorskip("SALib")
    from SALib import ProblemSpec

    def model(x):
        return x[:, 0] * x[:, 1] ** 2 + 0.3 * x[:, 2] ** 3 - x[:, 0] * x[:, 2]

    inputs = uq.Inputs({"a": uq.Uniform(0, 2), "b": uq.Uniform(-1, 2), "c": uq.Uniform(1, 3)})
    peer = ProblemSpec({"names": list("abc"), "bounds": [[0, 2], [-1, 2], [1, 3]]})
    theirs = peer.sample_morris(3000, seed=1).evaluate(model).analyze_morris(num_resamples=2, seed=1).analysis
    ours = morris(model, inputs, 3000)
    for name in ("mu_star", "mu", "sigma"):
        np.testing.assert_allclose(getattr(ours, name), theirs[name], atol=0.2)
    theirs = peer.sample_sobol(4096, seed=1).evaluate(model).analyze_sobol(num_resamples=2, seed=1).analysis
    ours = sobol_indices(model, inputs, second_order=True)
    np.testing.assert_allclose([ours.first, ours.total], [theirs["S1"], theirs["ST"]], atol=0.005)
    np.testing.assert_allclose(ours.second.triu(), np.nan_to_num(theirs["S2"]), atol=0.005)


def test_morris_ranks_inputs_of_equal_std_alike_and_spends_no_runs_on_constants():
    inputs = uq.Inputs({"a": uq.Uniform(0, 12**0.5), "fixed": 2, "b": uq.Normal(50, 1), "c": uq.Normal()})
    found = morris(lambda x: x[:, 0] - x[:, 2], inputs, 5)
    np.testing.assert_allclose(found.mu, [12**0.5, 0, -(12**0.5), 0], atol=1e-9)
    assert found.calls == 5 * 4 + 2


def gaussian_delta(correlation):
    x = np.linspace(-7, 7, 1401)
    given = stats.norm.pdf(x, correlation * x[:, None], math.sqrt(1 - correlation**2))
    return float(stats.norm.pdf(x) @ np.abs(given - stats.norm.pdf(x)).sum(1)) * 0.01**2 / 2


def test_indices_from_data_match_closed_forms_and_their_intervals_cover():
    weights = torch.tensor([3, 1, 0.5, 0], dtype=torch.float64)
    first = weights**2 / (weights @ weights)
    delta = [gaussian_delta(float(own.sqrt())) for own in first]
    inputs = uq.Inputs({name: uq.Normal() for name in "abcd"})
    samples = [inputs.sample(1000, seed=seed) for seed in range(15)]
    found = [from_data(x, x @ weights) for x in samples]
    np.testing.assert_allclose(torch.stack([own.first for own in found]).mean(0), first, atol=0.01)
    np.testing.assert_allclose(torch.stack([own.delta for own in found]).mean(0), delta, atol=0.025)
    for name, exact in (("first_interval", first), ("delta_interval", delta)):
        assert np.mean([holds(getattr(own, name)[k], exact[k]) for own in found for k in range(4)]) > 0.88


def test_a_table_is_read_by_name_with_repeats_levels_and_constants():
    x = CUBE.sample(3000)
    frame = pd.DataFrame(x.numpy(), columns=CUBE.names).assign(level=np.arange(3000) % 3, fixed=7.1)
    outputs = pd.DataFrame({"y": ishigami(x), "steps": frame["level"] ** 2})
    found = from_data(pd.concat([frame] * 3), pd.concat([outputs] * 3))
    assert (found.names, found.output_names, found.runs) == (list(frame), ["y", "steps"], 3000)
    np.testing.assert_allclose(found.first.T, [[*FIRST, 0, 0], [0, 0, 0, 1, 0]], atol=0.04)
    assert found.delta_interval[2, 0, 0] > 0.1  # The third input changes only the scatter.
    assert float(found.delta[3, 1]) == pytest.approx(2 / 3, abs=0.01)


def test_a_poor_surrogate_widens_the_intervals():
    x = CUBE.sample(30, "lhs")
    process = uq.surrogates.GaussianProcess().fit(x, ishigami(x))
    with warnings.catch_warnings(action="ignore"):
        found = shapley(process, CUBE, 1024)
    assert holds(found.interval, [0.435747, 0.442411, 0.121842])
    assert found.error_sources["surrogate"] > 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: morris(total, uq.Inputs(NORMALS, 0.5)), "shapley"),
        (lambda: morris(total, CUBE, levels=5), "even"),
        (lambda: shapley(total, CUBE, groups={"g": ["a", "z"]}), "not an input"),
        (lambda: shapley(total, CUBE, groups={"g": ["a"], "h": ["a", "b"]}), "twice"),
        (lambda: shapley(total, uq.Inputs({"a": 1})), "constant"),
        (lambda: sobol_indices(total, uq.Inputs(NORMALS, 0.5), groups={"g": ["a", "b"]}), "'a' and 'c'"),
        (lambda: from_data(np.eye(5), np.ones(5)), "at least 20"),
        (lambda: from_data(np.eye(30), np.ones(29)), "one row"),
        (lambda: from_data(np.eye(30), np.full(30, np.nan)), "finite"),
    ],
)
def test_a_mistake_is_refused(call, message):
    with pytest.raises(uq.InputError, match=message):
        call()


def test_morris_visits_every_category():
    inputs = uq.Inputs({"grade": uq.Discrete(["a", "odd", "b"], [0.49, 0.02, 0.49]), "t": uq.Uniform()})
    assert morris(lambda x: (x[:, 0] == 1) + 0.1 * x[:, 1], inputs).mu_star.argmax() == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_interval_from_data_allows_for_a_jump(seed):
    x = CUBE.sample(1000, seed=seed)
    found = from_data(x, (x[:, 0] > 2).double())
    assert found.first_interval[0, 1] > 0.99  # The first input alone decides the output.
    assert found.first_interval[1:, 1].max() < 0.06


def test_runs_of_one_input_at_a_time_are_noticed():
    sweeps = torch.cat([torch.linspace(-3, 3, 10)[:, None] * axis for axis in torch.eye(3)])
    with pytest.warns(uq.AccuracyWarning, match="one input at a time"):
        from_data(sweeps, ishigami(sweeps))
    flags = torch.eye(3).repeat(10, 1)
    assert from_data(flags, flags[:, 0]).first[0] == pytest.approx(1)


def test_morris_gives_discrete_inputs_the_change_over_their_range():
    laws = [uq.Discrete([0, 1]), uq.Discrete([1, 2, 10]), uq.Discrete([0, 1], [0.97, 0.03]), uq.Discrete(["a", "b"])]
    found = uq.sensitivity.morris(lambda x: x.sum(1), uq.Inputs(dict(zip("abcd", laws, strict=True))))
    assert found.mu_star.tolist() == pytest.approx([1, 9, 1, 1])


def test_morris_notices_noise_beside_a_dominant_input():
    rng = np.random.default_rng(0)
    model = uq.Simulator(lambda x: 100 * x[:, 0] + x[:, 1] + rng.normal(0, 0.1, len(x)), takes="numpy")
    with pytest.warns(uq.AccuracyWarning, match="different outputs"):
        found = uq.sensitivity.morris(model, uq.Inputs({name: uq.Uniform() for name in "abc"}), 200)
    assert found.noise_std == pytest.approx(0.1, rel=0.2)
    assert found.mu_star_interval[2, 0] == 0
