"""What torchuq adds to each run: storing a Python run, and driving a program."""

import sqlite3
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measuring import arguments, print_table, timed

import torchuq as uq

arguments(__doc__).parse_args()
rng, rows = np.random.default_rng(0), []
with tempfile.TemporaryDirectory() as folder:
    settings = {"store": Path(folder) / "runs.sqlite", "names": ["a"], "identity": "v1"}
    single, filler = uq.Simulator(lambda row: row[0], "row", **settings), uq.Simulator(lambda x: x[:, 0], **settings)
    for stored in (10_000, 100_000):
        while filler.calls < stored:
            filler(rng.random((2500, 1)))
        rows.append((f"Python run, {stored:,} stored", timed(lambda: single(rng.random((1000, 1))))[0]))
    database = sqlite3.connect(Path(folder) / "bare.sqlite", isolation_level=None)
    database.executescript("PRAGMA journal_mode = PERSIST; CREATE TABLE runs (key BLOB UNIQUE)")
    commits = timed(lambda: [database.execute("INSERT INTO runs VALUES (?)", [rng.bytes(20)]) for _ in range(1000)])[0]
    database.close()
    rows.append(("A bare SQLite commit on the same disk, which each run needs", commits))
    command = uq.Simulator(uq.simulation.Command("echo {{a}}"), store=settings["store"], names=["a"])
    bare = timed(lambda: [subprocess.run(["echo", "1"], capture_output=True) for _ in range(100)])[0]
    rows.append(
        ("Command run, beyond the program's own time", 10 * (timed(lambda: command(rng.random((100, 1))))[0] - bare))
    )
print_table(("Work", "Overhead, ms a run"), rows)
