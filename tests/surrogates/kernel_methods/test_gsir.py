import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchuq as uq
from torchuq.surrogates import GSIR

X, NEW = np.random.default_rng(0).normal(size=(2, 300, 12))


def ridge(x):
    return np.exp(x @ np.linspace(1, 0, 12) / 5)


def test_predicts_with_honest_intervals(tmp_path):
    model = GSIR().fit(X, ridge(X))
    predicted = model.predict(NEW)
    errors = predicted.mean.numpy() - ridge(NEW)
    assert errors.std() < 0.15 * ridge(NEW).std()
    assert 0.88 < (abs(errors) < 1.96 * predicted.std.numpy()).mean() < 0.99
    assert abs(stats.spearmanr(model.transform(NEW)[:, 0], ridge(NEW)).statistic) > 0.99
    uq.save(model, tmp_path / "gsir")
    torch.testing.assert_close(uq.load(tmp_path / "gsir").predict(NEW).std, predicted.std)
    torch.testing.assert_close(
        GSIR().fit(X * 1e6, ridge(X) * 1e-6)(NEW * 1e6) * 1e6, predicted.mean, rtol=1e-3, atol=1e-3
    )


def test_the_linear_kernel_is_sliced_inverse_regression():
    y = X[:, 0] / (0.5 + (X[:, 1] + 1.5) ** 2)
    means = (X - X.mean(0))[np.argsort(y)].reshape(10, 30, -1).mean(1)
    directions = linalg.eigh(means.T @ means, np.cov(X.T))[1][:, ::-1]
    found = GSIR(2, kernel="linear", ridge=1e-8).fit(X, y).transform(NEW).numpy()
    for index in range(2):
        assert abs(np.corrcoef(found[:, index], NEW @ directions[:, index])[0, 1]) > 0.9999


def test_it_sees_a_symmetric_dependence_that_the_linear_kernel_cannot():
    errors = [(GSIR(kernel=k).fit(X, (X**2).sum(1))(NEW).numpy() - (NEW**2).sum(1)).std() for k in ("rbf", "linear")]
    assert errors[0] < 0.1 * errors[1]


def test_bad_input():
    with pytest.raises(uq.InputError, match="one output"):
        GSIR().fit(X, X[:, :2])
    with pytest.raises(uq.InputError, match="not been fitted"):
        GSIR()(X)


def test_a_thorough_fit_follows_a_bend_in_few_of_many_inputs():
    x, new = torch.from_numpy(np.random.default_rng(1).normal(size=(2, 200, 30)))

    def bent(points):
        return points[:, 0] + (points[:, 1] + points[:, 0] / 2).abs() + 0.03 * points.sum(1)

    errors = []
    for thorough in (False, True):
        model = GSIR()
        model.refit(x, bent(x), thorough=thorough)
        errors.append((model(new) - bent(new)).std())
    assert errors[1] < errors[0] / 2
    assert len(model.link.x) == len(x)
