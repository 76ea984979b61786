import json
import subprocess
import sys
from unittest import mock

import gpytorch
import numpy as np
import onnxruntime
import pytest
import torch
from scipy import special
from torch import nn

import torchuq as uq
from torchuq import surrogates
from torchuq.cli import main
from torchuq.exporting.graphs import graph_of
from torchuq.exporting.portable import Portable
from torchuq.surrogates.automatic import contest

pytestmark = pytest.mark.filterwarnings("ignore::torchuq.AccuracyWarning")  # The fits are brief.

INPUTS = uq.Inputs({"a": uq.Uniform(0, 1), "E": uq.Normal(2e11, 1e10)})
X = INPUTS.sample(24, "lhs")
NEW = INPUTS.sample(50, seed=5)
Y = (3 * X[:, 0]).sin() + X[:, 1] / 1e10
NAMED = {"a": X[:, 0], "E": X[:, 1]}
PLATE = uq.problems.get("plate_field", cells=5)
POINTS = PLATE.inputs.sample(20)
NUMBERS, IMAGES = PLATE.model.split(POINTS)
FIELDS = PLATE.model(POINTS)
NEW_POINTS = PLATE.inputs.sample(7, seed=5)
NEW_NUMBERS, NEW_IMAGES = PLATE.model.split(NEW_POINTS)
SMALL_KBANN = {"members": 10, "boundaries": 2, "regions": 2}


def correlated(*marginals):
    count = len(marginals)
    inputs = uq.Inputs(dict(zip("abcdefgh", marginals, strict=False)), correlation=0.2 + 0.8 * np.eye(count))
    x = inputs.sample(40)
    return uq.chaos.regress(x, x.prod(1), inputs, degree=2, scale="log"), {"x": inputs.sample(50, seed=5)}


def kbann_of_a_process():
    coarse = surrogates.GaussianProcess("rbf").fit({"E": X[:8, 1], "a": X[:8, 0]}, Y[:8])
    return surrogates.KBaNN(coarse, **SMALL_KBANN).fit(NAMED, Y + X[:, 0] ** 2, epochs=2), {"x": NEW}


def automatic():
    """An average whose members differ by output, with and without a logarithm."""
    y = torch.stack([uq.Normal(0, 1).sample(12), Y[:12].exp()], 1)
    model = surrogates.AutoSurrogate(INPUTS, candidates=["rough_process", "chaos"], folds=2)

    def some_weight_for_every_rival(errors, seed):
        return torch.arange(len(errors)).double().softmax(0)

    with mock.patch.object(contest, "stacking_weights", some_weight_for_every_rival):
        model.fit(X[:12], y)
    assert ((model.weights > 0) & (model.weights < 1)).any()
    assert (model.weights == 0).any()
    return model, {"x": NEW}


def two_levels():
    y = torch.cat([Y, 2 * Y[:8] + X[:8, 0] ** 2])
    return surrogates.MultiFidelityGP().fit(torch.cat([X, X[:8]]), y, fidelity=[0] * 24 + [1] * 8), {"x": NEW}


def categorical():
    process = surrogates.GaussianProcess("matern12", categorical=[0], trend=0.0)
    return process.fit(torch.stack([X[:, 0].round(), X[:, 1]], 1), Y), {
        "x": torch.stack([NEW[:, 0].round(), NEW[:, 1]], 1)
    }


CASES = {
    "process": lambda: (surrogates.GaussianProcess().fit(NAMED, {"y": Y, "square": Y**2}), {"x": NEW}),
    "variational": lambda: (surrogates.GaussianProcess("matern32", inducing=9, trend="linear").fit(X, Y), {"x": NEW}),
    "own kernel": lambda: (surrogates.GaussianProcess(gpytorch.kernels.RQKernel()).fit(X[:10], Y[:10]), {"x": NEW}),
    "categorical": categorical,
    "two levels": two_levels,
    "sparse chaos": lambda: (surrogates.SparseChaos(INPUTS).fit(X, Y), {"x": NEW}),
    "spectral": lambda: (surrogates.SpectralKernelRidge(INPUTS, 3).fit(X, torch.stack([Y, Y**2], 1)), {"x": NEW}),
    "gsir": lambda: (surrogates.GSIR().fit(X, Y), {"x": NEW}),
    "correlated": lambda: correlated(uq.Uniform(1, 2), uq.LogNormal(mean=2, cov=0.1)),
    "other families": lambda: correlated(
        uq.Gumbel(mean=3, std=0.3), uq.Weibull(scale=2, shape=5), uq.Logistic(mean=9, std=1), uq.Triangular(1, 2, 4)
    ),
    "perceptron": lambda: (surrogates.MLP(members=2, depth=1).fit(X, Y, epochs=1), {"x": NEW}),
    "unet": lambda: (
        surrogates.UNet(width=2, depth=2, members=1).fit(NUMBERS, FIELDS, images=IMAGES, epochs=1),
        {"x": NEW_NUMBERS, "images": NEW_IMAGES},
    ),
    "images alone": lambda: (
        surrogates.CNNGP(latent=2).fit(None, FIELDS[:, 0], images=IMAGES, epochs=1),
        {"images": NEW_IMAGES},
    ),
    "random fields": lambda: (
        surrogates.CNNGP(PLATE.model.fields, latent=2).fit(POINTS, FIELDS[:, 0, 0], epochs=1),
        {"x": NEW_POINTS},
    ),
    "coefficients alone": lambda: (
        surrogates.MLP(members=1, depth=1).fit(IMAGES, FIELDS, epochs=1).with_fields(PLATE.model.fields),
        {"x": NEW_POINTS[:, 1:]},
    ),
    "automatic": automatic,
    "reduced": lambda: (surrogates.ReducedBasis(components=1).fit(IMAGES, FIELDS), {"x": NEW_IMAGES}),
    "coarse process": kbann_of_a_process,
    "coarse values": lambda: (
        surrogates.KBaNN(**SMALL_KBANN).fit(X, Y, coarse=X**2, epochs=2),
        {"x": NEW, "coarse": NEW**2},
    ),
}
IN_ONNX = ["correlated", "perceptron", "random fields"]  # A file takes seconds to make. The last has a process.


def assert_agrees(found, model, arguments, rows=slice(None)):
    expected = model.predict(**arguments)
    tolerance = 1e-5 * (expected.mean.std(0) + expected.std.mean(0))
    for values, wanted in zip(found, (expected.mean[rows], expected.std[rows]), strict=True):
        assert values.shape == wanted.shape
        assert ((torch.as_tensor(values) - wanted).abs() <= tolerance).all()


@pytest.mark.parametrize("name", sorted(CASES.keys() - IN_ONNX))
def test_a_graph_gives_what_predict_does(name):
    model, arguments = CASES[name]()
    exportable = graph_of(model)
    assert list(exportable.arguments) == list(arguments)
    with Portable():
        found = exportable.graph(*arguments.values())
    assert_agrees(found, model, arguments)


@pytest.mark.parametrize("name", IN_ONNX)
def test_onnx_runtime_agrees_with_predict_at_any_batch_size(name, tmp_path):
    model, arguments = CASES[name]()
    uq.export(model, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert session.get_inputs()[0].shape[0] == "batch"
    for rows in (slice(1), slice(None)):
        found = session.run(["mean", "std"], {key: values[rows].numpy() for key, values in arguments.items()})
        assert_agrees(found, model, arguments, rows)


WITHOUT_TORCHUQ = """
import sys
sys.modules["torchuq"] = None
import torch
arguments = torch.load("arguments.pt")
torch.save(torch.export.load("model.pt2").module()(*arguments.values()), "found.pt")
"""


def test_the_command_writes_a_program_that_runs_without_torchuq(tmp_path, capsys):
    model, arguments = CASES["unet"]()
    uq.save(model, tmp_path / "model.safetensors")
    assert main(["export", str(tmp_path / "model.safetensors"), str(tmp_path / "model.pt2")]) == 0
    assert "x (n, 1), images (n, 1, 5, 5) -> mean, std (n, 5, 5)" in capsys.readouterr().out
    torch.save(arguments, tmp_path / "arguments.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHUQ], cwd=tmp_path, check=True)
    assert_agrees(torch.load(tmp_path / "found.pt"), model, arguments)


def test_a_program_names_its_columns_and_takes_float32(tmp_path):
    model, _ = CASES["sparse chaos"]()
    description = uq.export(model, tmp_path / "model.pt2")
    stored = {"torchuq.json": ""}
    program = torch.export.load(tmp_path / "model.pt2", extra_files=stored).module()
    assert json.loads(stored["torchuq.json"]) == description
    assert description["input_names"] == ["a", "E"]
    assert_agrees(program(NEW.float()), model, {"x": NEW.float()})


class Branches(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.isfinite().all() else -x)


class Jitters(nn.Linear):
    def forward(self, x):
        return super().forward(x + 0.01 * torch.randn_like(x))


@pytest.mark.parametrize(("module", "message"), [(Branches, "must not branch"), (Jitters, "differs from predict")])
def test_a_file_that_would_be_wrong_is_refused_and_the_old_one_stays(module, message, tmp_path, capfd):
    model = surrogates.NeuralSurrogate(module(2, 1), members=1).fit(X, Y, epochs=1)
    (tmp_path / "model.pt2").write_text("old")
    with pytest.raises(uq.InputError, match=message):
        uq.export(model, tmp_path / "model.pt2")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("make", "name", "message"),
    [
        (surrogates.MLP, "model.pt2", "has not been fitted"),
        (surrogates.GaussianProcess, "model.pt2", "has not been fitted"),
        (surrogates.MLP, "model.pt", "must end in .pt2 or .onnx"),
        (lambda: INPUTS, "model.pt2", "has no form outside torchuq"),
        (lambda: correlated(uq.Normal(9, 1), uq.Gamma(mean=2, std=0.2))[0], "model.onnx", "input 'b'.* Gamma"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_reason(make, name, message, tmp_path):
    with pytest.raises(uq.InputError, match=message):
        uq.export(make(), tmp_path / name)


def test_the_portable_normal_quantile_is_scipys_into_the_far_tails():
    p = torch.cat([torch.logspace(-307, -0.31, 200, dtype=torch.float64), torch.linspace(0.4, 0.999, 50).double()])
    with Portable():
        found = torch.special.ndtri(p)
    assert 0 < np.abs(found.numpy() - special.ndtri(p.numpy())).max() < 1e-9


def test_a_text_input_is_exported_as_its_place_in_sorted_order(tmp_path):
    process = surrogates.GaussianProcess("rbf").fit({"metal": ["ti", "al"] * 4, "t": X[:8, 0]}, Y[:8])
    uq.export(process, tmp_path / "model.pt2")
    mean, _ = torch.export.load(tmp_path / "model.pt2").module()(X.new_tensor([[0, 1.5], [1, 1.5]]))
    torch.testing.assert_close(mean, process({"metal": ["al", "ti"], "t": [1.5, 1.5]}))
    with pytest.raises(uq.InputError, match="fit on the codes"):
        process(X.new_tensor([[0, 1.5]]))
