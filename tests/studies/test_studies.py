import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import torchuq as uq
from torchuq.cli import main
from torchuq.simulation.execution.python_file import PythonFile

INPUTS = "inputs: {x: {distribution: Uniform, low: 0, high: 1}}\n"
SPREAD = "steps: {s: {method: simulation.propagate, samples: 16, design: sobol}}\n"
MODEL = """
import numpy as np
import helper
NOISE = np.random.default_rng(0)

def f(x):
    from parts import offsets
    return {"y": helper.GAIN * x[:, 0] + offsets.OFFSET, "noise": NOISE.normal(size=len(x))}
"""


def write(folder, study, **files):
    for name, text in {"study.yaml": study, **{f"{name}.py": text for name, text in files.items()}}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "study.yaml"


def with_siblings(folder, options="", gain=2, offset=10):
    study = f"{INPUTS}model: {{python: 'm.py:f'{options}}}\n{SPREAD}"
    return write(folder, study, m=MODEL, helper=f"GAIN = {gain}", **{"parts/offsets": f"OFFSET = {offset}"})


def run(study):
    return uq.studies.run(study, study.parent / "out").results["s"]


def check_noisy_result(result):
    assert result.mean[0] == pytest.approx(11, abs=0.01)
    assert len(result.outputs[:, 1].unique()) == 16


def test_a_python_model_and_its_siblings_run_on_workers(tmp_path):
    check_noisy_result(run(with_siblings(tmp_path, ", workers: 2")))


def test_a_python_model_and_its_siblings_run_on_dask(tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        options = f", executor: '{cluster.scheduler_address}'"
        check_noisy_result(run(with_siblings(tmp_path, options)))
        assert run(with_siblings(tmp_path, options, offset=20)).mean[0] == pytest.approx(21, abs=0.01)


def test_a_workers_threads_do_not_unload_each_others_siblings(tmp_path):
    """One copy of the model ends its run while another is in the middle of a slow import."""
    model = "def f(x):\n    import slow\n    return slow.VALUE\n\ndef g(x):\n    return 0"
    write(tmp_path, "", m=model, slow="import time\ntime.sleep(0.3)\nVALUE = 7")
    first, second = (pickle.loads(pickle.dumps(PythonFile(tmp_path / "m.py", member))) for member in "fg")
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(first, 0)
        while not importing.done():
            second(0)
        assert importing.result() == 7
    assert "slow" not in sys.modules


def test_edited_siblings_and_those_of_another_study_are_never_mixed_up(tmp_path):
    path_before = list(sys.path)
    for folder, gain, offset in (("one", 2, 10), ("one", 4, 10), ("one", 4, 30), ("two", 6, 50)):
        result = run(with_siblings(tmp_path / folder, gain=gain, offset=offset))
        assert result.mean[0] == pytest.approx(gain / 2 + offset, abs=0.03)
    assert sys.path == path_before
    assert not {"helper", "parts", "parts.offsets"} & sys.modules.keys()


def test_a_sibling_that_a_library_hides_is_reported(tmp_path):
    study = write(tmp_path, f"{INPUTS}model: {{python: 'm.py:f'}}\n{SPREAD}", m="import random\nf = abs", random="")
    with pytest.warns(uq.AccuracyWarning, match="rename"):
        uq.studies.check(study)


WARNING_MODEL = """
import warnings
warnings.warn("no licence file")

def f(x):
    warnings.warn("coarse mesh", RuntimeWarning)
    return 1 - x[:, 0]
"""


def test_warnings_reach_the_caller_the_report_and_the_record(tmp_path, capsys):
    steps = "steps: {s: {method: reliability.monte_carlo, samples: 100, threshold: -1}}"
    study = write(tmp_path, f"{INPUTS}model: {{python: 'm.py:f', store: null}}\n{steps}", m=WARNING_MODEL)
    with pytest.warns(Warning, match="licence|mesh|^s: ") as caught:
        done = uq.studies.run(study, tmp_path / "out")
    # The oldest Matplotlib that we allow makes calls that pyparsing warns of.
    categories = {warning.category for warning in caught if not warning.category.__module__.startswith("pyparsing")}
    assert categories == {UserWarning, RuntimeWarning, uq.ConvergenceWarning}
    recorded = json.loads((tmp_path / "out/results.json").read_text())["warnings"]
    assert recorded == done.warnings
    assert recorded["(study file)"] == ["UserWarning: no licence file"]
    assert "RuntimeWarning: coarse mesh" in recorded["s"]
    assert "coarse mesh" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 3
    assert capsys.readouterr().err.count("warning: s: RuntimeWarning: coarse mesh") == 1


def test_a_step_that_fails_keeps_its_warnings(tmp_path):
    model = WARNING_MODEL.replace("1 - x[:, 0]", "1 / 0")
    study = write(tmp_path, f"{INPUTS}model: {{python: 'm.py:f'}}\n{SPREAD}", m=model)
    with pytest.warns(Warning, match="licence|mesh"), pytest.raises(uq.SimulationError):
        run(study)
    assert json.loads((tmp_path / "out/results.json").read_text())["warnings"]["s"] == ["RuntimeWarning: coarse mesh"]


def test_plain_spellings_are_understood(tmp_path):
    study = """
title:
description: 2026
seed: "0"
inputs: {x: {distribution: LOGNORMAL, mean: "2", std: 0.1}}
model: {command: "echo {{x}}", templates: null, identity: 2, keep: "false"}
steps: {s: {method: simulation.propagate, samples: "16", design: LHS}}
"""
    expected = uq.Inputs({"x": uq.LogNormal(mean=2, std=0.1)}).sample(16, "lhs", seed=0)
    assert run(write(tmp_path, study)).outputs.tolist() == expected[:, 0].tolist()


def test_an_output_that_a_command_does_not_have_is_caught_by_check(tmp_path):
    study = INPUTS + "model: {command: 'echo {{x}}', outputs: {tip: {}}}\n" + SPREAD.replace("16", "16, output: top")
    with pytest.raises(uq.InputError, match="line 3: steps.s.output.*did you mean 'tip'"):
        uq.studies.check(write(tmp_path, study))


def test_columns_that_lose_different_rows_are_not_paired(tmp_path):
    (tmp_path / "runs.csv").write_text("x,y\n" + "".join(f"{i},{i}\n" for i in range(8)) + ",8\n9,\n")
    columns = "x: {file: runs.csv, column: x}, y: {file: runs.csv, column: y}"
    with pytest.raises(uq.InputError, match="row 10 of runs.csv has only one of x and y"):
        uq.studies.check(write(tmp_path, f"{INPUTS}steps: {{s: {{method: chaos.regress, {columns}}}}}"))


def test_a_correlation_matrix_follows_the_inputs_as_they_are_written(tmp_path):
    from torchuq.studies.runner import open_study

    inputs = ", ".join(f"{name}: {{distribution: Normal}}" for name in ("x3", "x1", "x2"))
    matrix = "[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]"
    study = write(tmp_path, f"model: {{problem: ishigami}}\ninputs: {{{inputs}}}\ncorrelation: {matrix}\n{SPREAD}")
    with pytest.warns(uq.AccuracyWarning, match="order of the file's inputs"):
        read = open_study(study, tmp_path, ()).inputs
    assert (read.names, read.correlation[0].tolist()) == (["x1", "x2", "x3"], [1, 0, 0.5])


def test_a_category_matches_in_another_case_and_with_a_separate_accent(tmp_path):
    rows = ["joint,stress", "Bonded,10", "rivete\u0301,20", "bonded,10", "RIVET\u00c9,20"]
    (tmp_path / "runs.csv").write_text("\n".join(rows), encoding="utf-8")
    step = {"x": {"file": "runs.csv", "columns": ["joint"]}, "y": {"file": "runs.csv", "column": "stress"}}
    joint = {"distribution": "Discrete", "values": ["bonded", "rivet\u00e9"], "probabilities": [0.75, 0.25]}
    study = {"inputs": {"joint": joint}, "steps": {"fit": {"method": "chaos.regress", "degree": 1, **step}}}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    fit = uq.studies.run(tmp_path / "study.yaml", out=tmp_path / "out").results["fit"]
    assert fit.mean.item() == pytest.approx(12.5)


@pytest.mark.parametrize(("count", "inputs_lead"), [(2, True), (40, False)])
def test_a_long_table_of_inputs_follows_the_results(tmp_path, count, inputs_lead):
    inputs = ", ".join(f"x{number}: {{distribution: Normal}}" for number in range(count))
    steps = "steps: {s: {method: simulation.propagate, samples: 20}}"
    run(write(tmp_path, f"inputs: {{{inputs}}}\nmodel: {{python: 'm.py:f'}}\n{steps}", m="f = lambda x: x.sum(1)"))
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<h2>Inputs") == 1
    assert (page.index("<h2>Inputs") < page.index("<h2>1. s")) == inputs_lead
