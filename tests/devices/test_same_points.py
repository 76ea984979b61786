"""A run store knows a point by its bits, so a device that rounds differently must not change which points are run.

The stand-in device needs a process of its own, so the test runs this file as a script.
"""

import json
import subprocess
import sys
import warnings

import pytest
import torch

import torchuq as uq


def inputs_on(device):
    data = [1.0, 1.3, 1.4, 2.2, 2.9]
    marginals = {
        "a": uq.LogNormal(mean=3, std=0.4),
        "b": uq.Gumbel(mean=1, std=0.2),
        "c": uq.distributions.Truncated(uq.Normal(0, 1), -1, 2),
        "d": uq.KernelDensity(data),
        "e": uq.Empirical(data),
    }
    return uq.Inputs(marginals, {("a", "b"): 0.3}).to(device)


def batches(analysis, device, count=None):
    """The points that an analysis hands to its model, in its first `count` calls."""
    seen = []

    def model(x):
        seen.append(x.tolist())
        return x.sum(1)

    analysis(uq.Simulator(model, takes="numpy"), inputs_on(device))
    return seen[:count]


QUICK = {"degree": 1, "starts": 1, "budget": 20}
CASES = {
    "sample": lambda device: [inputs_on(device).sample(8, design).tolist() for design in ("random", "lhs", "sobol")],
    "marginal": lambda device: inputs_on(device)["a"].sample(8).tolist(),
    "project": lambda device: batches(lambda model, inputs: uq.chaos.project(model, inputs, 2, validation=4), device),
    # Later batches follow the search, which runs on the device.
    "identify": lambda device: batches(
        lambda model, inputs: uq.inference.identify(model, inputs, [7, 8, 9.5, 11], "d", **QUICK, bootstrap=0),
        device,
        1,
    ),
    "control": lambda device: inputs_on(device).from_normal(torch.full((1, 5), 0.3)).tolist(),
}


def compare_with_a_device_that_rounds_up():
    import standin

    exact = standin.run
    inexact = {torch.ops.aten.exp, torch.ops.aten.log, torch.ops.aten.sqrt, torch.ops.aten.erfc}

    def run(function, arguments, keywords):
        result = exact(function, arguments, keywords)
        if function.overloadpacket in inexact and isinstance(result, standin.OnDevice):
            result.host.mul_(1 + 2**-50)
        return result

    standin.run = run
    warnings.simplefilter("ignore")
    on_host = {name: case("cpu") for name, case in CASES.items()}
    with standin.accelerator() as device:
        return {name: case(device) == on_host[name] for name, case in CASES.items()}


@pytest.mark.skipif(torch.__version__ < "2.10", reason="the stand-in device needs torch 2.10")
def test_the_device_does_not_change_the_points():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # The control is mapped on the device, which shows that this one does round differently.
    assert json.loads(done.stdout) == {name: name != "control" for name in CASES}


if __name__ == "__main__":
    print(json.dumps(compare_with_a_device_that_rounds_up()))
