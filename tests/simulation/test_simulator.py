import math

import numpy as np
import pytest
import torch

import torchuq as uq
from torchuq.simulation import propagate

X = [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]


@pytest.mark.parametrize(
    ("takes", "fn"),
    [
        ("tensor", lambda x: x.prod(dim=1)),
        ("numpy", lambda x: np.prod(x, axis=1).astype(np.float32)),
        ("row", lambda row: math.prod(row)),
        ("named", lambda b, a: {"product": a * b}),
    ],
)
def test_every_calling_form(takes, fn):
    model = uq.Simulator(fn, takes=takes, names=["a", "b"])
    assert model(X).tolist() == [2, 12, 30]
    assert model(X).dtype == torch.float64
    assert model.calls == 6


def test_gradients_flow_and_the_points_are_safe_from_the_model():
    x = torch.tensor(X, dtype=torch.float64, requires_grad=True)
    uq.Simulator(lambda x: x.mul_(2).sum(1))(x).sum().backward()
    assert x.tolist() == X
    assert (x.grad == 2).all()


@pytest.mark.parametrize("fn", [lambda x: x.sum(), lambda x: x.T, lambda x: None, lambda x: ["a"] * 3])
def test_a_wrong_kind_of_answer_is_an_error_even_when_failures_are_allowed(fn):
    with pytest.raises(uq.SimulationError):
        uq.Simulator(fn, on_failure="nan")(X)


def fussy(x):
    if (np.atleast_2d(x)[:, 0] == 1).any():
        raise ArithmeticError("diverged")
    return 2 * x


@pytest.mark.parametrize("takes", ["numpy", "row"])
def test_failures_raise_or_leave_gaps(takes):
    with pytest.raises(uq.SimulationError, match="ArithmeticError: diverged"):
        uq.Simulator(fussy, takes=takes)(X)
    model = uq.Simulator(fussy, takes=takes, on_failure="nan")
    np.testing.assert_array_equal(model(X), [[np.nan, np.nan], [6, 8], [10, 12]])
    assert (model.calls, model.failures) == (3, 1)


def test_a_nan_names_its_point():
    with pytest.raises(uq.SimulationError, match="a=3, b=4"):
        uq.Simulator(lambda x: (2 - x[:, 0]).sqrt(), names=["a", "b"])(X)


def test_retries():
    answers = iter([None, None, 7.0])
    assert uq.Simulator(lambda row: next(answers) + 0, takes="row", retries=2)(X[:1]).tolist() == [7]


def test_propagation_matches_a_closed_form(tmp_path):
    inputs = uq.Inputs({"a": uq.Normal(1, 3), "b": uq.Normal(2, 4)})
    result = propagate(lambda x: x.sum(1), inputs, 40_000)
    assert result.mean_error == pytest.approx(5 / 200, rel=0.02)
    assert result.mean == pytest.approx(3, abs=4 * result.mean_error)
    assert uq.distributions.ks_distance(result.distribution, uq.Normal(3, 5)) < 0.01
    uq.save(result, tmp_path / "result")
    assert uq.load(tmp_path / "result").summary() == result.summary()


def test_propagation_shows_its_failures():
    model = uq.Simulator(lambda x: torch.where(x[:, 0] > 0.9, torch.nan, x[:, 0]), on_failure="nan")
    with pytest.warns(uq.AccuracyWarning, match="100 of 1000 runs failed"):
        result = propagate(model, uq.Inputs({"x1": uq.Uniform(0, 1)}), 1000, design="lhs")
    assert result.summary()["failures"] == 100
