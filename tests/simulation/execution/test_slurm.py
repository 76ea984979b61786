"""Studies on a real SLURM of one node, which these tests start on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import torchuq as uq
from torchuq.simulation import Command, Slurm
from torchuq.simulation.execution import clusters, slurm

CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={controller}
SlurmdPort={node}
SlurmUser=root
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/node.pid
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=closed Nodes=localhost State=DOWN
"""


def call(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.split()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    is_possible = all(map(shutil.which, ("slurmctld", "slurmd", "sbatch"))) and os.geteuid() == 0
    if not is_possible and not os.environ.get("TORCHUQ_REQUIRE_PROGRAMS"):
        pytest.skip("this needs root, and SLURM: on Debian, apt-get install slurmctld slurmd slurm-client")
    home = tmp_path_factory.mktemp("slurm")
    (home / "slurm.conf").write_text(CONFIG.format(home=home, controller=free_port(), node=free_port()))
    with pytest.MonkeyPatch.context() as patch, (home / "log").open("w") as log:
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        commands = (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"])
        daemons = [subprocess.Popen(command, stdout=log, stderr=log) for command in commands]
        try:
            wait_for(lambda: "idle" in call("sinfo", "--noheader", "--format=%T"))
            yield
        finally:
            call("scancel", "--name=torchuq")
            wait_for(lambda: not call("squeue", "--noheader"))
            for daemon in daemons:
                daemon.terminate()
                daemon.wait()
            end_stray_workers(str(home / "slurm.conf"))


def end_stray_workers(configuration):
    """Without control groups, this SLURM loses sight of a worker that hangs in its shutdown after its job's shell."""
    for process in psutil.process_iter(["environ"]):
        variables = process.info["environ"] or {}
        if variables.get("SLURM_CONF") == configuration and "SLURM_JOB_ID" in variables:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def start_study(folder, script, samples):
    (folder / "solver.sh").write_text(script)
    (folder / "study.yaml").write_text(
        "inputs: {a: {distribution: Normal}}\n"
        "model:\n  command: sh solver.sh {{a}}\n  on_failure: nan\n"
        "  slurm: {jobs: 2, memory: 2GB, host: 127.0.0.1}\n"
        f"steps: {{s: {{method: simulation.propagate, samples: {samples}}}}}\n"
    )
    (folder / "started").touch()
    code = "import signal, torchuq.cli; signal.signal(2, signal.default_int_handler); exit(torchuq.cli.main())"
    return subprocess.Popen([sys.executable, "-c", code, "run", "study.yaml", "--out", "out"], cwd=folder)


def stored(folder):
    with contextlib.closing(sqlite3.connect(folder / "out/runs.sqlite")) as store:
        return store.execute("SELECT count(*) FROM runs").fetchone()[0]


def started(folder):
    return [line.split() for line in (folder / "started").read_text().splitlines()]


def test_a_cancelled_job_is_replaced_and_only_its_run_in_flight_is_repeated(tmp_path):
    # Runs wait for a gate. When its job is cancelled this solver exits with 1, as many do, which is no failed run.
    script = (
        f"trap 'exit 1' TERM; echo $SLURM_JOB_ID $1 >> {tmp_path}/started\n"
        f"while [ $(wc -l < {tmp_path}/started) -gt 4 -a ! -e {tmp_path}/gate ]; do\n"
        f"touch {tmp_path}/$SLURM_JOB_ID.waiting; sleep 0.1; done; echo $1"
    )
    with start_study(tmp_path, script, 12) as study:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.waiting"))) == 2)
            wait_for(lambda: stored(tmp_path) == len(started(tmp_path)) - 2)  # No finished run is still on its way.
            cancelled, in_flight = started(tmp_path)[-1]
            call("scancel", cancelled)
            wait_for(lambda: len({job for job, _ in started(tmp_path)}) == 3)
            (tmp_path / "gate").touch()
            assert study.wait(120) == 0
        finally:
            study.kill()
    result = uq.load(tmp_path / "out/s.safetensors")
    np.testing.assert_allclose(result.outputs, uq.Normal().sample(12), rtol=1e-14)
    values = [value for _, value in started(tmp_path)]
    assert (len(values), values.count(in_flight), result.failures) == (13, 2, 0)
    wait_for(lambda: not call("squeue", "--noheader"))
    assert start_study(tmp_path, script, 12).wait(120) == 0
    assert (len(started(tmp_path)), len(list(tmp_path.glob("out/slurm/*.err")))) == (13, 3)


def test_ctrl_c_ends_the_jobs_and_their_programs(tmp_path):
    with start_study(tmp_path, f"trap '' TERM; sleep 300 & echo $! >> {tmp_path}/started; wait", 9) as study:
        try:
            wait_for(lambda: started(tmp_path))
            study.send_signal(signal.SIGINT)
            assert study.wait(60) == 130
        finally:
            study.kill()

    def is_running(pid):
        return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not call("squeue", "--noheader"))
    assert not any(is_running(int(pid)) for (pid,) in started(tmp_path))


def run_one(tmp_path, **settings):
    executor = Slurm(memory="1GB", host="127.0.0.1", folder=tmp_path, **settings)
    model = uq.Simulator(Command("echo {{a}}"), executor=executor)
    try:
        return model({"a": 1})
    finally:
        model.close()


def test_jobs_that_cannot_work_say_why(tmp_path, monkeypatch):
    monkeypatch.setattr(slurm, "_QUERY_SECONDS", 0.2)
    with pytest.raises(uq.InputError, match="SLURM refused the job: .*partition"):
        run_one(tmp_path, queue="absent")
    with pytest.raises(uq.SimulationError, match="without starting a worker.* no module calculix"):
        run_one(tmp_path, setup=["echo no module calculix >&2; exit 1"])


def test_a_wait_in_the_queue_is_reported(tmp_path, monkeypatch):
    notes = []

    def note(text, **_):
        notes.append(text)
        raise KeyboardInterrupt

    monkeypatch.setattr(slurm, "_QUERY_SECONDS", 0.2)
    monkeypatch.setattr(clusters, "_FIRST_NOTE_SECONDS", 1.5)
    monkeypatch.setattr(clusters, "print", note, raising=False)
    with pytest.raises(KeyboardInterrupt):
        run_one(tmp_path, queue="closed")
    assert "waiting for a SLURM job" in notes[0]
    assert "1 PENDING (PartitionDown)" in notes[0]
    wait_for(lambda: not call("squeue", "--noheader"))


def test_a_job_that_reaches_its_wall_time_is_replaced(tmp_path):
    """SLURM counts in minutes and looks twice a minute, so the running job's end is moved to now."""
    script = (
        f"echo $SLURM_JOB_ID >> {tmp_path}/started\n"
        f"[ $(wc -l < {tmp_path}/started) = 1 ] && scontrol update JobId=$SLURM_JOB_ID EndTime=now+1 && sleep 200\n"
        "echo $1"
    )
    (tmp_path / "solver.sh").write_text(script)
    command = Command("sh solver.sh {{a}}", directory=tmp_path)
    model = uq.Simulator(command, executor=Slurm(memory="1GB", host="127.0.0.1", folder=tmp_path), on_failure="nan")
    try:
        assert model({"a": [1, 2]}).tolist() == [1, 2]
    finally:
        model.close()
    (first,), (second,), (third,) = started(tmp_path)
    assert first != second == third
    assert "TIME LIMIT" in (tmp_path / f"torchuq-{first}.err").read_text()
