"""Placement: no mixed devices, results on the device, and the host's answers. It runs on CUDA too, if there is one."""

import functools
import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent
LISTED = runpy.run_path(str(HERE / "cases.py"))
NEEDS_STAND_IN = pytest.mark.skipif(torch.__version__ < "2.10", reason="the stand-in device needs torch 2.10")
CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"))


@pytest.fixture(scope="module")
def outcomes(request):
    """Those of a device. One process runs all the cases that pytest has selected for it, and no others."""
    selected = [item for item in request.session.items if item.path == Path(__file__)]

    @functools.cache
    def on(device):
        chosen = [item.callspec.params for item in selected]
        names = [params["name"] for params in chosen if params.get("device") == device]
        names += [f"waits {params['name']}" for params in chosen if "device" not in params and device == "standin"]
        done = subprocess.run([sys.executable, HERE / "run_cases.py", device, *names], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return dict(map(json.loads, done.stdout.splitlines()))

    return on


@pytest.mark.parametrize("name", LISTED["CASES"])
@pytest.mark.parametrize("device", [pytest.param("standin", marks=NEEDS_STAND_IN), CUDA])
def test_works_on_the_device(outcomes, device, name):
    assert not (faults := outcomes(device)[name]), "\n".join(faults)


@NEEDS_STAND_IN
@pytest.mark.parametrize("name", LISTED["HOT"])
def test_twenty_times_the_points_do_not_wait_on_the_host_much_more(outcomes, name):
    few, many = outcomes("standin")[f"waits {name}"]
    assert many <= 1.3 * few + 30
