import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import torchuq as uq
from torchuq.surrogates import KBaNN
from torchuq.surrogates.networks.folds import row_keys
from torchuq.surrogates.networks.kbann.layers import SubNetwork

SMALL = {"members": 10, "boundaries": 3, "regions": 4}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def low(x):
    return (3 * x[:, 0]).sin() + x[:, 1]


def pairs(count, seed=0):
    x = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Uniform(0, 1)}).sample(count, "lhs", seed)
    return x, 1.2 * low(x) + (x[:, 0] * x[:, 1]).exp(), low(x)


def error(model):
    x, y, coarse = pairs(300, 9)
    return float((model(x, coarse=coarse) - y).square().mean())


@pytest.fixture(scope="module")
def fitted():
    x, y, coarse = pairs(30)
    return KBaNN(**SMALL).fit(x, y, coarse=coarse, epochs=50)


@pytest.mark.parametrize("linear", [False, True])
def test_the_layers_are_the_published_ones_and_the_jacobian_is_autograds(linear):
    part, stream = SubNetwork(2, 3, 2, 4, 5, linear), torch.Generator().manual_seed(0)
    part.weights.data.normal_(generator=stream)
    z, coarse = torch.randn(6, 5, dtype=torch.float64, generator=stream).split([3, 2], 1)
    v, alpha, theta, last = (values[1] for values in part.unpack(part.weights))
    regions = torch.sigmoid(alpha * (z @ v)[:, None] + theta).prod(2)
    plain = last[:, -1] * coarse + regions / regions.sum(1, keepdim=True) @ last[:, :5].T + last[:, -2]
    torch.testing.assert_close(part(z, coarse)[1].T, plain + z @ last[:, 5:8].T if linear else plain)
    full = torch.autograd.functional.jacobian(lambda weights: part(z, coarse, weights).sum(0), part.weights)
    torch.testing.assert_close(part.jacobian(z, coarse), full.permute(2, 3, 0, 1))
    assert part(1e6 * z, coarse).isfinite().all()


@pytest.mark.parametrize("name", ["cavity_3d", "composite_beam"])
def test_forty_real_pairs_beat_a_linear_correction_thirty_times(shared_data, name):
    table = np.random.default_rng(0).permutation(pd.read_csv(shared_data / f"bifidelity/{name}.csv").to_numpy())
    x, coarse, y, design = table[:, :-2], table[:, -2], table[:, -1], np.c_[table[:, :-1], np.ones(len(table))]
    linear = design[40:] @ np.linalg.lstsq(design[:40], y[:40])[0]
    mean = KBaNN().fit(x[:40], y[:40], coarse=coarse[:40])(x[40:], coarse=coarse[40:]).numpy()
    assert 30 * np.mean((mean - y[40:]) ** 2) < np.mean((linear - y[40:]) ** 2)


def test_thirty_synthetic_pairs_beat_a_linear_correction_thirty_times(fitted):
    def terms(x, coarse):
        return torch.cat([x, coarse[:, None], torch.ones_like(x[:, :1])], 1)

    x, y, coarse = pairs(30)
    line = torch.linalg.lstsq(terms(x, coarse), y).solution
    x, y, coarse = pairs(300, 9)
    assert 30 * error(fitted) < (terms(x, coarse) @ line - y).square().mean()


def test_noise_is_not_fitted_and_the_intervals_cover_it():
    x, y, coarse = pairs(2300)
    noisy = y + 0.05 * uq.Normal(0, 1).sample(2300, seed=3)
    model = KBaNN(**SMALL).fit(x[:300], noisy[:300], coarse=coarse[:300], epochs=40)
    lower, upper = model.predict(x[300:], coarse=coarse[300:]).interval()
    assert error(model) < 0.2 * 0.05**2
    assert 0.9 < ((lower < noisy[300:]) & (noisy[300:] < upper)).double().mean() < 0.98


def test_units_and_a_constant_column_change_nothing(fitted):
    (x, y, coarse), (new, _, new_coarse) = pairs(30), pairs(20, 1)
    other = KBaNN(**SMALL).fit(2e11 * x + 1e11, 1e-9 * y, coarse=1e3 * coarse + 273, epochs=50)
    theirs, ours = (
        other.predict(2e11 * new + 1e11, coarse=1e3 * new_coarse + 273),
        fitted.predict(new, coarse=new_coarse),
    )
    torch.testing.assert_close((1e9 * theirs.mean, 1e9 * theirs.std), (ours.mean, ours.std), rtol=1e-6, atol=1e-7)
    padded = KBaNN(**SMALL).fit(torch.cat([x, 0 * x[:, :1] + 4], 1).float(), y, coarse=coarse, epochs=20)
    at, beside = (padded([[0.5, 0.5, value]], coarse=[1.5]) for value in (4, 4.001))
    assert abs(at - beside) < 1e-3


def test_a_coarse_model_needs_no_keyword_and_passes_gradients(fitted, tmp_path):
    x, y, _ = pairs(30)
    model, point = KBaNN(low, **SMALL).fit(x, y, epochs=50), x[:3].clone().requires_grad_()
    assert torch.equal(model(x), fitted(x, coarse=low(x)))
    assert torch.autograd.gradcheck(model, point)
    uq.save(model, tmp_path / "model")
    with pytest.raises(uq.InputError, match="pass them as coarse="):
        uq.load(tmp_path / "model")(x)
    model.coarse = uq.chaos.project(low, uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Uniform(0, 1)}), level=3)
    uq.save(model, tmp_path / "model")
    loaded = uq.load(tmp_path / "model").predict(x)
    assert torch.equal(loaded.mean, model(x))
    assert torch.equal(loaded.std, model.predict(x).std)


@pytest.mark.parametrize("optimizer", ["levenberg", "adam", "adagrad"])
def test_each_optimiser_learns_and_the_penalty_pulls_towards_the_coarse_model(optimizer):
    (x, y, coarse), epochs = pairs(30), 20 if optimizer == "levenberg" else 200
    free, tied = (
        KBaNN(optimizer=optimizer, penalty=penalty, extended=False, members=2).fit(x, y, coarse=coarse, epochs=epochs)
        for penalty in (1e-6, 1e4)
    )
    assert error(free) < 0.01 * float((y - coarse).square().mean())
    assert (tied(x, coarse=coarse) - coarse).abs().max() < 1e-3


def test_groups_keep_their_columns_and_scales():
    x, y, coarse = pairs(30)
    outputs, given = torch.stack([y, 0 * y, 1000 * y], 1), torch.stack([coarse, 0 * y, 1000 * coarse], 1)
    predicted = KBaNN(groups=[[2, 0], [1]], **SMALL).fit(x, outputs, coarse=given, epochs=25).predict(x, coarse=given)
    assert ((predicted.mean - outputs).square().mean(0) <= 1e-3 * outputs.var(0)).all()
    assert float((predicted.std[:, 2] / predicted.std[:, 0]).median()) == pytest.approx(1000, rel=0.1)


def test_a_warm_start_goes_on_and_keeps_each_row_in_its_fold(fitted, tmp_path):
    old, new = pairs(30), pairs(30, 1)
    x, y, coarse = (torch.cat(both) for both in zip(new, old, strict=True))
    uq.save(fitted, tmp_path / "model")
    warm = uq.load(tmp_path / "model").fit(x, y, coarse=coarse, warm_start=True)
    assert len(warm.history) == 30
    assert error(warm) < error(fitted) / 2
    keys = row_keys(old[0])
    assert torch.equal(warm.folds(keys), fitted.folds(keys))
    more = copy.deepcopy(warm).fit(x, y, coarse=coarse, warm_start=True, epochs=5, learning_rate=2e-4)
    assert (len(more.history), more.history[0]["learning_rate"]) == (5, 2e-4)


def test_a_warm_start_recovers_from_weights_that_have_shrunk_to_zero():
    x, y, coarse = pairs(40)
    model = KBaNN(**SMALL).fit(x, y, coarse=coarse, epochs=0)
    model.network.parts[0].weights.zero_()
    assert error(model.fit(x, y, coarse=coarse, warm_start=True, epochs=40)) < 1e-3


def test_a_fit_is_silent_and_leaves_no_trace_unless_tracked(tmp_path, monkeypatch, capfd):
    (x, y, coarse), before = pairs(12), torch.get_rng_state()
    monkeypatch.chdir(tmp_path)
    KBaNN(**SMALL).fit(x, y, coarse=coarse, epochs=3)
    assert (tuple(capfd.readouterr()), list(tmp_path.iterdir())) == (("", ""), [])
    assert torch.equal(before, torch.get_rng_state())
    with uq.track("events"), torch.no_grad():
        model = KBaNN(**SMALL).fit(x, y, coarse=coarse, epochs=3)
    events = EventAccumulator("events").Reload()
    assert [event.value for event in events.Scalars("train/loss")] == pytest.approx([e["loss"] for e in model.history])
    assert events.Images("held_out/parity")


def test_a_users_own_trainer_gives_the_same_model(fitted, tmp_path):
    model, trainer = KBaNN(**SMALL), Trainer(max_epochs=50, accelerator="cpu", **QUIET)
    loaders = DataLoader(TensorDataset(*pairs(30)), 16, shuffle=True), DataLoader(TensorDataset(*pairs(9, 1)), 9)
    with warnings.catch_warnings(action="ignore"):
        trainer.fit(model, *loaders)
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    x, _, coarse = pairs(20, 2)
    for found in (model, KBaNN.load_from_checkpoint(tmp_path / "end.ckpt")):
        torch.testing.assert_close(found.predict(x, coarse=coarse).std, fitted.predict(x, coarse=coarse).std)
    assert model.score.rows == 9


def test_a_trainer_that_resumes_with_more_rows_holds_out_the_new_ones_too(tmp_path):
    first, second = (Trainer(max_epochs=epochs, accelerator="cpu", **QUIET) for epochs in (2, 30))
    rows = [torch.cat(both) for both in zip(pairs(15), pairs(15, 1), strict=True)]
    model = KBaNN(**SMALL)
    with warnings.catch_warnings(action="ignore"):
        first.fit(KBaNN(**SMALL), DataLoader(TensorDataset(*pairs(15)), 30))
        first.save_checkpoint(tmp_path / "first.ckpt")
        second.fit(model, DataLoader(TensorDataset(*rows), 30), ckpt_path=tmp_path / "first.ckpt")
    assert model.held_out["rows"] == 30
    assert second.optimizers[0].mask.sum() == 30 * 8  # Two of the ten members leave out each row.
    assert error(model) < 1e-3


def test_a_trainer_runs_the_coarse_model_once_a_row():
    simulator = uq.Simulator(low)
    with warnings.catch_warnings(action="ignore"):
        trainer = Trainer(max_epochs=3, accelerator="cpu", **QUIET)
        trainer.fit(KBaNN(simulator, optimizer="adam"), DataLoader(TensorDataset(*pairs(30)[:2]), 7))
    assert simulator.calls == 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(11)}, r"y must have shape \(12,\)"),
        ({"y": torch.full((12,), torch.nan)}, "y must be finite"),
        ({"coarse": torch.ones(11)}, "coarse must have 12 rows"),
        ({"coarse": torch.ones(12, 2), "warm_start": True}, "coarse must have 12 rows of 1"),
        ({"coarse": None}, "pass them as coarse="),
        ({"x": torch.ones(12, 2), "coarse": torch.ones(12)}, "at least 5 different rows"),
        ({"x": torch.ones(12, 3), "warm_start": True}, r"x must have shape \(n, 2\)"),
        ({"epochs": -1}, "epochs must be at least 0"),
        ({"learning_rate": 1e200, "epochs": 3}, "diverged"),
    ],
)
def test_bad_data_get_a_clear_error_and_leave_the_model_as_it_was(fitted, change, message):
    before = error(fitted)
    with pytest.raises(uq.InputError, match=message):
        fitted.fit(**dict(zip(("x", "y", "coarse"), pairs(12), strict=True)) | change)
    assert error(fitted) == before


def coverage(model, x, y, **coarse):
    lower, upper = model.predict(x, **coarse).interval()
    return float(((lower < y) & (y < upper)).double().mean())


@pytest.mark.filterwarnings("ignore:the coarse model makes")
def test_the_interval_in_a_gap_holds_the_truth():
    x = torch.tensor([0, 0.01, 0.02, 0.98, 0.99, 1], dtype=torch.float64)
    model = KBaNN(lambda x: x[:, 0], **SMALL).fit(x, x + (torch.pi * x).sin(), epochs=40)
    assert coverage(model, [[0.5]], 1.5) == 1
    assert 4 * model.predict([[0.015]]).std < model.predict([[0.5]]).std


def test_the_intervals_hold_between_the_nodes_of_a_grid():
    def fine(x):
        return low(x) + (5 * x[:, 0]).sin() + (4 * x[:, 1]).cos()

    nodes = torch.linspace(0, 1, 5, dtype=torch.float64)
    grid = torch.cartesian_prod(nodes, nodes)
    new, _, _ = pairs(300, 9)
    assert coverage(KBaNN(low, **SMALL).fit(grid, fine(grid), epochs=60), new, fine(new)) > 0.9


def test_a_coarse_surrogates_std_is_passed_on_and_saved(tmp_path):
    x = torch.cat([torch.linspace(0, 0.25, 10), torch.linspace(0.75, 1, 10)]).double()[:, None]
    coarse = uq.surrogates.GaussianProcess("matern32").fit(x, (14 * x[:, 0]).sin())
    model = KBaNN(coarse, **SMALL).fit(x, 3 * (14 * x[:, 0]).sin() + 0.1 * x[:, 0], epochs=20)
    gap = [[0.5]]
    std = model.predict(gap).std
    assert coarse.predict(gap).std > 0.3
    assert float(std) == pytest.approx(3 * float(coarse.predict(gap).std), rel=0.1)
    assert model.predict(gap, coarse=coarse(gap)).std < 0.1 * std
    uq.save(model, tmp_path / "model.safetensors")
    assert torch.allclose(uq.load(tmp_path / "model.safetensors").predict(gap).std, std, rtol=1e-9)
    model.coarse = uq.Simulator(coarse)
    assert model.predict(gap).std > 0.9 * std


def test_fourteen_coarse_outputs_give_a_hundred_and_twenty_six_fine_ones(tmp_path):
    def curve(x, cells):
        place = torch.linspace(0, 1, cells, dtype=torch.float64)
        return (9 * x[:, :1] * place).sin() * (1 + x[:, 1:]) + place * x[:, 1:] / cells**0.5

    x, _, _ = pairs(60)
    new, _, _ = pairs(200, 9)
    model = KBaNN(**SMALL).fit(x, curve(x, 126), coarse=curve(x, 14), epochs=30)
    uq.save(model, tmp_path / "model.safetensors")
    model = uq.load(tmp_path / "model.safetensors")
    truth = curve(new, 126)
    assert (model(new, coarse=curve(new, 14)) - truth).norm() < 0.02 * truth.norm()
    assert coverage(model, new, truth, coarse=curve(new, 14)) > 0.9
    with pytest.raises(uq.InputError, match="200 rows of 14"):
        model(new, coarse=truth)
    with pytest.raises(uq.InputError, match="as many columns as y"):
        KBaNN(extended=False).fit(x, curve(x, 126), coarse=curve(x, 14))


def test_a_coarse_model_that_misleads_gets_a_warning_and_one_that_helps_gets_none():
    x, y, coarse = pairs(30)
    with warnings.catch_warnings(action="error", category=uq.AccuracyWarning):
        KBaNN(**SMALL).fit(x, y, coarse=coarse, epochs=20)
    with pytest.warns(uq.AccuracyWarning, match=r"worse than the fine runs alone: .* is [\d.]+% .* [\d.]+%\."):
        KBaNN(**SMALL).fit(x, y, coarse=coarse + 0.3 * (90 * x.prod(1)).sin(), epochs=50)


@pytest.mark.parametrize(("field", "x_explains"), [(True, True), (False, True), (False, False)])
def test_neither_a_nearly_constant_cell_nor_a_process_that_explains_nothing_blames_the_coarse_model(field, x_explains):
    x, y, _ = pairs(30)
    fine = y[:, None] * torch.tensor([1e-10, 1, 2, 3, 4, 5])
    coarse = fine.clone()
    coarse[:, 0] = 0.01 * (90 * x.prod(1)).sin()  # Far off for that cell, and nothing beside the others.
    if not x_explains:
        x, fine, coarse = torch.ones(30, 1), fine[:, :2], coarse[:, :2]
    with warnings.catch_warnings(action="error", category=uq.AccuracyWarning):
        KBaNN(field=field, penalty=1e-4, optimizer="adam", members=2).fit(x, fine, coarse=coarse, epochs=2)
