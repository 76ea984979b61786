import numpy as np
import pytest
import torch

import torchuq as uq
from torchuq.simulation import jacobian

X = np.array([[2e11, 1e-3], [1e11, 3e-3]])
SLOPES = np.stack([X[:, 1] ** 2, 2 * X.prod(1)], 1)


@pytest.mark.parametrize(
    ("fn", "takes", "calls"),
    [
        (lambda x: x[:, 0] * x[:, 1] ** 2, "tensor", 6),
        (lambda x: x[:, 0] * x[:, 1] ** 2, "numpy", 8),
        (lambda x: x[:, 0] * x[:, 1].detach() ** 2, "tensor", 14),
        (lambda x: x.numpy()[:, 0] * x.numpy()[:, 1] ** 2, "tensor", 8),
    ],
)
def test_right_whatever_autograd_can_see(fn, takes, calls):
    model = uq.Simulator(fn, takes)
    np.testing.assert_allclose(jacobian(model, X), SLOPES, rtol=1e-8)
    assert model.calls == calls


@pytest.mark.parametrize("takes", ["tensor", "numpy"])
def test_several_outputs(takes):
    slopes = jacobian(uq.Simulator(lambda x: x[:, [1, 1, 0]] * 2, takes), X)
    torch.testing.assert_close(slopes, torch.tensor([[[0, 2], [0, 2], [2, 0]]] * 2).double())
