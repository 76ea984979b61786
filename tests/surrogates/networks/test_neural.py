import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchuq as uq
from torchuq.surrogates import CNNGP, MLP, NeuralSurrogate, Surrogate
from torchuq.surrogates.conformal import band, band_scores, interval_gain
from torchuq.surrogates.networks.folds import row_digests

INPUTS = uq.Inputs({"a": uq.Uniform(0, 1), "b": uq.Uniform(10, 11)})


class Net(nn.Module):
    def __init__(self, activation=torch.tanh, width=16):
        super().__init__()
        self.hidden = nn.Linear(2, width)
        self.last = nn.Linear(width, 1)
        self.activation = activation

    def forward(self, x):
        return self.last(self.activation(self.hidden(x)))


def net(**options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Net(**options)


def truth(x):
    return 1e6 * ((3 * x[:, 0]).sin() + x[:, 1])


X = INPUTS.sample(200, "lhs")
UNSEEN = INPUTS.sample(1000, seed=1)


@pytest.fixture(scope="module")
def fitted():
    surrogate = NeuralSurrogate(net(), members=3, learning_rate=0.03)
    return surrogate.fit(pd.DataFrame(X.numpy(), columns=["a", "b"]), truth(X), epochs=60)


def test_any_module_learns_in_the_users_units_and_is_left_as_it_was(fitted):
    scored = uq.surrogates.score(fitted, UNSEEN, truth(UNSEEN))
    assert scored.q2 > 0.995
    assert scored.coverage > 0.88
    assert torch.equal(fitted.own_module.hidden.weight, net().hidden.weight)


def test_the_std_grows_away_from_the_data_until_it_covers_the_error(fitted):
    line = torch.tensor([[a, 10.5] for a in (0.5, 1.3, 1.6, 2.0, 3.0)], dtype=torch.float64)
    predicted = fitted.predict(line)
    assert (predicted.std.diff() > 0).all()
    assert predicted.std[1] > 10 * predicted.std[0]
    assert ((predicted.mean - truth(line)).abs() < 2 * predicted.std)[2:].all()


def test_the_std_in_a_gap_is_larger_for_outputs_that_vary_fast():
    x = torch.cat([torch.linspace(0, 0.35, 60), torch.linspace(0.65, 1, 60)])
    middle = torch.linspace(0.42, 0.58, 9)
    slow, fast = (MLP(members=1).fit(x, (rate * x).sin(), epochs=120).predict(middle) for rate in (4, 14))
    assert (fast.std > 2 * slow.std).all()
    assert ((fast.mean - (14 * middle).sin()).abs() < 1.96 * fast.std).all()


def test_the_std_follows_noise_that_varies_fivefold():
    def noisy(count, seed):
        x = INPUTS.sample(count, seed=seed)
        noise = 0.02 * (1 + 4 * x[:, 0])
        return x, (3 * x[:, 0]).sin() + noise * uq.Normal(0, 1).sample(count, seed=seed + 50), noise

    x, y, _ = noisy(2000, 0)
    surrogate = MLP(members=2, width=32, batch_size=128).fit(x, y, epochs=25)
    x, y, noise = noisy(6000, 1)
    predicted = surrogate.predict(x)
    is_covered = (predicted.mean - y).abs() < 1.96 * predicted.std
    for third in (x[:, 0] < 1 / 3, x[:, 0] > 2 / 3):
        assert is_covered[third].double().mean() > 0.9
        assert float((predicted.std / noise)[third].mean()) == pytest.approx(1, abs=0.25)


def test_an_analysis_passes_its_error_on_and_knows_where_its_runs_were(fitted):
    result = uq.simulation.propagate(fitted, INPUTS, 20_000)
    exact = 1e6 * ((1 - torch.tensor(3.0).cos().item()) / 3 + 10.5)
    assert result.interval[0] < exact < result.interval[1]
    assert result.error_sources["surrogate"] > 0.1
    with pytest.warns(uq.AccuracyWarning, match="extrapolation"):
        uq.simulation.propagate(fitted, uq.Inputs({"a": uq.Uniform(0, 2), "b": INPUTS["b"]}), 500)


def test_the_prediction_is_one_traceable_function_at_any_batch_size(fitted):
    rows = torch.export.Dim("rows", max=10**9)
    exported = torch.export.export(fitted.as_module(), (X[:5],), dynamic_shapes=({0: rows},), strict=False).module()
    far = torch.cat([UNSEEN[:7], 3 * UNSEEN[:2]])
    predicted = fitted.predict(far)
    torch.testing.assert_close(exported(far), (predicted.mean, predicted.std))


def test_it_loads_only_into_the_module_that_was_saved(fitted, tmp_path):
    uq.save(fitted, tmp_path / "model")
    loaded = uq.load(tmp_path / "model", module=Net())
    torch.testing.assert_close(vars(loaded.predict(UNSEEN)), vars(fitted.predict(UNSEEN)), rtol=1e-12, atol=0)
    refusals = [
        (None, "class Net .* module="),
        (Net(width=8), "not the one"),
        (Net(torch.relu), "other answers"),
        (Net, "instance"),
    ]
    for module, message in refusals:
        with pytest.raises(uq.InputError, match=message):
            uq.load(tmp_path / "model", module=module)
    uq.save(INPUTS, tmp_path / "inputs")
    with pytest.raises(uq.InputError, match="leave out module"):
        uq.load(tmp_path / "inputs", module=Net())


def test_its_own_loss_and_optimiser_train_it_and_must_be_set_again_after_loading(tmp_path):
    def pinball(predicted, real):
        return torch.maximum(0.9 * (real - predicted), 0.1 * (predicted - real)).mean()

    y = uq.Normal(0, 1).sample(200)
    optimizer = functools.partial(torch.optim.SGD, lr=0.2)
    surrogate = NeuralSurrogate(nn.Linear(2, 1), members=1, loss=pinball, optimizer=optimizer).fit(X, y, epochs=30)
    assert float(surrogate(UNSEEN).mean()) == pytest.approx(float(y.quantile(0.9)), abs=0.25)
    assert max(epoch["learning_rate"] for epoch in surrogate.history) == 0.2
    uq.save(surrogate, tmp_path / "model")
    loaded = uq.load(tmp_path / "model", module=nn.Linear(2, 1))
    with pytest.raises(uq.InputError, match="its own loss"):
        loaded.fit(X, y, warm_start=True)
    loaded.loss = pinball
    loaded.optimizer = optimizer
    assert len(loaded.fit(X, y, warm_start=True, epochs=2).history) == 2


def test_frozen_layers_stay_as_given_in_every_member_and_the_others_differ():
    module = net()
    module.hidden.requires_grad_(False)
    first, second = NeuralSurrogate(module, members=2).fit(X, truth(X), epochs=1).network.members
    for member in (first, second):
        assert torch.equal(member.hidden.weight.float(), module.hidden.weight)
    assert (first.last.weight - second.last.weight).abs().max() > 0.1


def test_a_warm_start_keeps_its_held_out_rows_out(fitted):
    more = torch.cat([UNSEEN[:100], X])
    warm = copy.deepcopy(fitted).fit(more, truth(more), warm_start=True, epochs=1)
    assert torch.equal(warm.folds(fitted.folds.keys), fitted.folds.folds)
    assert (warm.held_out["rows"], warm.input_names) == (60, ("a", "b"))


@pytest.mark.parametrize("rounded", [X.float().double(), X.round(decimals=5)], ids=["float32", "a table"])
@pytest.mark.parametrize("make", [lambda: MLP(members=1), lambda: uq.surrogates.KBaNN(truth, members=2, regions=2)])
@pytest.mark.filterwarnings("error:these rows")
def test_a_warm_start_knows_its_rows_when_they_have_been_rounded(make, rounded):
    surrogate = make().fit(X[:30], truth(X[:30]), epochs=0)
    before = surrogate.folds(row_digests(X[:30]))
    surrogate.fit(rounded[:40].flip(0), truth(X[:40].flip(0)), warm_start=True, epochs=0)
    assert torch.equal(surrogate.folds(row_digests(rounded[:30])), before)


def test_a_warm_start_warns_of_more_rounded_rows_than_it_can_match():
    x = INPUTS.sample(1500)
    surrogate = MLP(members=1, width=4).fit(x, truth(x), epochs=0).fit(x, truth(x), warm_start=True, epochs=0)
    with pytest.warns(uq.AccuracyWarning, match="other rounding"):
        surrogate.fit(x.float(), truth(x), warm_start=True, epochs=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: NeuralSurrogate(nn.Linear(2, 20), members=1, learning_rate=0.1).fit(x, y, epochs=20),
        lambda x, y: uq.surrogates.ReducedBasis(uq.surrogates.KernelRidge(tuning="none")).fit(x, y),
    ],
)
def test_many_outputs_in_different_units_are_each_learned(make):
    def stresses_and_deflections(x):
        sizes = torch.linspace(1, 2, 10)
        return torch.cat([1e8 * x[:, :1] * sizes, 1e-3 * x[:, 1:] * sizes], 1)

    y = stresses_and_deflections(UNSEEN)
    errors = make(X, stresses_and_deflections(X)).predict(UNSEEN).mean - y
    assert (errors.std(0) < 0.1 * y.std(0)).all()


@pytest.mark.parametrize(
    ("sizes", "scales"),
    [
        ((-torch.linspace(-8, 8, 40).square()).exp(), 1),
        ((torch.pi * torch.linspace(0, 2, 21, dtype=torch.float64)).sin(), 1),
        (torch.tensor([1e8] * 20 + [1e-3]), 2),
    ],
    ids=["a pulse", "a mode", "one other unit"],
)
def test_a_curve_keeps_one_scale_through_its_tails_and_nodes(sizes, scales):
    assert len(MLP(members=1).fit(X, X[:, :1] * sizes, epochs=0).network.y_scale.float().unique()) == scales


class AlwaysDrops(nn.Linear):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x))


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Sequential(nn.Linear(2, 20), AlwaysDrops(20, 1)), "draws random numbers"),
        (nn.Sequential(nn.Linear(2, 1), nn.Softplus(), nn.Flatten(0)), "ends in Softplus"),
        (nn.Sequential(nn.Linear(2, 1), nn.Sigmoid()), "ends in Sigmoid"),
    ],
)
def test_a_module_that_cannot_do_well_gets_a_warning(module, message):
    with pytest.warns(uq.AccuracyWarning, match=message):
        NeuralSurrogate(module, members=1).fit(X, truth(X), epochs=0)


@pytest.mark.filterwarnings("error::torchuq.AccuracyWarning")
def test_dropout_and_batch_normalisation_get_none_and_leave_predictions_to_their_rows():
    module = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 1))
    surrogate = NeuralSurrogate(module, members=1).fit(X, truth(X), epochs=1)
    torch.testing.assert_close(surrogate(X[:1]), surrogate(X)[:1])


def test_lightnings_quick_trial_runs():
    assert len(MLP(members=1).fit(X, truth(X), trainer={"fast_dev_run": True}).history) == 1


def test_repeated_rows_are_held_out_together():
    x = X[:40].repeat(3, 1)
    surrogate = MLP(members=1).fit(x + 1e-7 * uq.Normal(0, 1).sample(240).reshape(120, 2), truth(x), epochs=0)
    folds = surrogate.folds(row_digests(surrogate.training_points)).reshape(3, 40)
    assert (folds == folds[0]).all()
    assert folds.unique().tolist() == [0, 1, 2, 3, 4]


class OverTheBatch(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


class Pair(nn.Linear):
    def forward(self, x):
        return super().forward(x), x


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (nn.Linear(3, 1), {}, r"cannot take inputs of shape \(n, 2\)"),
        (nn.Linear(2, 4), {}, r"gives rows of shape \(4,\), and those of y have \(\)"),
        (Pair(2, 1), {}, "must return one tensor"),
        (nn.Sequential(nn.Linear(2, 1), nn.Flatten(0), nn.Unflatten(0, (1, -1))), {}, "a row for each"),
        (nn.Linear(2, 1).requires_grad_(False), {}, "no weights to train"),
        (nn.Linear, {}, "must be an instance"),
        (nn.Linear(2, 1), {"loss": nn.MSELoss(reduction="none")}, "one number"),
        (nn.Linear(2, 1), {"loss": nn.MSELoss}, "the class itself"),
        (nn.Linear(2, 1), {"loss": lambda a, b: (a.log() - b.log()).square().mean()}, "negative outputs"),
        (nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False), nn.Linear(2, 1)), {}, "rest of its batch"),
        (OverTheBatch(2, 1), {}, "rest of its batch"),
        (nn.Linear(2, 1), {"loss": "mae"}, "loss cannot be"),
        (nn.Linear(2, 1), {"optimizer": torch.optim.SGD(nn.Linear(2, 1).parameters())}, "function of the weights"),
    ],
)
def test_what_does_not_suit_the_data_is_refused_before_training(module, options, message):
    with pytest.raises(uq.InputError, match=message):
        NeuralSurrogate(module, **options).fit(X, truth(X), epochs=10**6)


@pytest.mark.parametrize("count", [19, 60, 150])
def test_conformal_intervals_and_bands_cover_heavy_tails(count):
    errors = torch.from_numpy(np.random.default_rng(0).standard_t(3, (400, count + 100, 3)))
    cells = []
    whole = []
    for held_out, new in (own.tensor_split([count]) for own in errors):
        cells.append((new.abs() <= 1.96 * interval_gain(held_out)).double().mean())
        unit = uq.surrogates.Prediction(mean=0 * new, std=torch.ones_like(new))
        lower, upper = band(unit, band_scores(held_out, torch.ones_like(held_out)), 0.95)
        whole.append(((lower <= new) & (new <= upper)).all(1).double().mean())
    assert 0.945 < float(torch.stack(cells).mean()) < 0.975
    assert 0.94 < float(torch.stack(whole).mean()) < 0.97


def test_a_band_that_the_held_out_rows_cannot_support_says_so(fitted):
    with pytest.warns(uq.AccuracyWarning, match="needs 99 held-out rows, and there were 40"):
        fitted.band(X[:2], 0.99)


def test_cnn_gp_takes_a_backbone_and_loads_with_it(tmp_path):
    def backbone():
        return nn.Sequential(nn.Conv2d(1, 4, 3), nn.Tanh(), nn.AdaptiveAvgPool2d(2))

    images = uq.distributions.RandomField((6, 6), length=1.0, terms=2).sample(60)
    y = images.mean((1, 2))
    network = CNNGP(backbone=backbone(), latent=2).fit(None, y, images=images, epochs=5)
    assert network.held_out["q2"] > 0.95
    uq.save(network, tmp_path / "model")
    torch.testing.assert_close(uq.load(tmp_path / "model", module=backbone())(images=images), network(images=images))
    with pytest.raises(uq.InputError, match=r"the backbone cannot take inputs of shape \(n, 1, 6, 6\)"):
        CNNGP(backbone=nn.Conv2d(3, 4, 3)).fit(None, y, images=images)


class Line(Surrogate):
    """It keeps what it learns in every way that a user might."""

    def __init__(self, link=torch.abs):
        super().__init__()
        self.link = link
        self.layer = nn.Linear(2, 1, dtype=torch.float64)

    def fit(self, x, y):
        x, y = (torch.as_tensor(np.array(values)) for values in (x, y))
        self.register_buffer("centre", x.mean(0))
        self.offset = y.mean().numpy().reshape(1)
        self.layer.weight.data = torch.linalg.lstsq(x - self.centre, y[:, None] - y.mean()).solution.T
        self.layer.bias.data.zero_()
        self.scatter = 0.0
        self.scatter = float((self(x) - y).std().detach())
        return self

    def predict(self, x):
        mean = self.layer(torch.as_tensor(x.to_numpy(copy=True) if hasattr(x, "iloc") else x) - self.centre)[:, 0]
        mean = mean + self.offset[0]
        return uq.surrogates.Prediction(mean=mean, std=self.link(torch.full_like(mean, self.scatter)))


class Deep(MLP):
    def __init__(self):
        super().__init__(depth=4, members=1, width=8)


def test_a_users_subclasses_are_saved_with_no_pickle(tmp_path):
    line = Line().fit(X.numpy(), truth(X).numpy())
    for surrogate in (line, Deep().fit(X, truth(X), epochs=1)):
        uq.save(surrogate, tmp_path / "model")
        with pytest.raises(uq.InputError, match="your own class"):
            uq.load(tmp_path / "model")
        loaded = uq.load(tmp_path / "model", module=type(surrogate)())
        assert type(loaded) is type(surrogate)
        torch.testing.assert_close(vars(loaded.predict(X)), vars(surrogate.predict(X)), rtol=1e-12, atol=0)
    line.tree = pd.Series([1.0])
    with pytest.raises(uq.InputError, match="its attribute 'tree' is a Series"):
        uq.save(line, tmp_path / "model")


@pytest.mark.parametrize("kind", ["subclass", "module"])
def test_a_users_own_surrogate_is_retrained_as_runs_arrive(kind, tmp_path):
    def template():
        return Line() if kind == "subclass" else NeuralSurrogate(net(), members=1, loss=nn.L1Loss(), learning_rate=0.03)

    options = {} if kind == "subclass" else {"epochs": 16, "trainer": {"gradient_clip_val": 1.0}}
    data = {"files": "*.csv", "x": ["a", "b"], "y": "y", "folder": tmp_path}
    for name, x in (("first", X[:100]), ("second", X[100:])):
        pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x.sum(1)}).to_csv(tmp_path / f"{name}.csv", index=False)
        done = uq.training.retrain(template(), data, tmp_path / "registry", settle=0, **options)
    assert (len(done.versions), done.set_aside) == (1, {})
    assert done.versions[0]["q2"] > 0.95
    assert uq.training.Registry(tmp_path / "registry").rollback(1) == 1
    served = uq.load(tmp_path / "registry", module=Line() if kind == "subclass" else Net())
    assert uq.surrogates.score(served, UNSEEN, UNSEEN.sum(1)).q2 > 0.95
