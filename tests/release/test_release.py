"""Programs written for a release keep working, and all that it stored still opens."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.version import Version

import torchuq as uq
from tests.release import behaviour, interface

RELEASES = sorted((Path(__file__).parents[1] / "frozen").glob("release-*"))
STORED = [
    pytest.param(folder, case, id=f"{folder.name}-{name}")
    for folder in RELEASES
    for name, case in json.loads((folder / "behaviour.json").read_text()).items()
]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def test_every_name_keeps_its_parameters_and_members(released):
    now = interface.exported()
    assert not released["names"].keys() - now.keys()
    found = {name: interface.breaks(old, now[name]) for name, old in released["names"].items()}
    assert not {name: breaks for name, breaks in found.items() if breaks}
    assert set(released["problems"]) <= set(uq.problems.names())


def test_every_command_keeps_its_flags(released):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(interface.flags(command)), command


def test_every_study_key_is_still_known(released, tmp_path):
    for section, keys in released["study_keys"].items():
        assert not [key for key in keys if not interface.accepts_key(tmp_path, section, key)], section
        assert not interface.accepts_key(tmp_path, section, "no_such_key"), section


@pytest.mark.parametrize(
    "later",
    [
        lambda model, samples=10, *, seeds=0: None,
        lambda model, output=None, samples=10, *, seed=0: None,
        lambda model, *, samples=10, seed=0: None,
        lambda model, samples=20, *, seed=0: None,
        lambda model, samples=10, *, seed=0, output: None,
    ],
    ids=["renamed", "moved", "made keyword-only", "another default", "newly required"],
)
def test_the_guard_notices_a_break(later):
    old = interface.describe(lambda model, samples=10, *, seed=0: None)
    assert not interface.breaks(old, lambda model, samples=10, *, seed=0, output=None: None)
    assert interface.breaks(old, later)


@pytest.mark.parametrize(("folder", "case"), STORED)
def test_what_was_stored_opens_in_a_new_process(folder, case, tmp_path):
    if case["call"][0] == "open_training" and Version(version("lightning")) < Version("2.6"):
        pytest.skip("its resolved file has settings of the newer Lightning that wrote it")
    # Each process is forked from one that has loaded the slow libraries, and none of torchuq.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "pandas", "scipy.stats", "lightning", "gpytorch", "botorch"])
    function, *arguments = case["call"]
    with ProcessPoolExecutor(1, context) as process:
        seen = process.submit(behaviour.perform, function, folder, tmp_path, *arguments).result()
    assert not list(behaviour.differences(case["seen"], seen))
