import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import torchuq as uq
from torchuq.simulation.store import RunStore

FROZEN = Path(__file__).parents[1] / "frozen"


def test_format_1_still_opens(tmp_path):
    stored = uq.load(FROZEN / "objects-1.safetensors")
    assert stored["chaos"]([[2.0, 3.0]]).item() == pytest.approx(6)
    assert stored["fusion"].distribution.cdf(94.1) == pytest.approx(5 / 6 - 0.554443, abs=1e-6)
    assert stored["inputs"].mean.tolist() == pytest.approx([2, 2, 3, 2, 2, 1])
    assert stored["basis"].count == stored["propagation"].calls == 6
    (tmp_path / "runs.sqlite").write_bytes((FROZEN / "runs-1.sqlite").read_bytes())
    model = uq.Simulator(lambda x: 0 * x[:, 0], store=tmp_path / "runs.sqlite", identity="product")
    assert model([[2, 3], [4, 5]]).tolist() == [6, 20]


@pytest.mark.parametrize("spoil", [lambda b: b[:-9], lambda b: b[:-1] + b"\x01", lambda b: b"text"])
def test_damage_is_noticed(tmp_path, spoil):
    uq.save(uq.Normal(1, 2), tmp_path / "law")
    (tmp_path / "law").write_bytes(spoil((tmp_path / "law").read_bytes()))
    with pytest.raises(uq.InputError, match="damaged"):
        uq.load(tmp_path / "law")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    uq.save(uq.Normal(1, 2), tmp_path / "law")
    with pytest.raises(uq.InputError, match="cannot save"):
        uq.save(print, tmp_path / "law")
    assert uq.load(tmp_path / "law").std == 2


def test_a_newer_store_is_refused(tmp_path):
    with closing(sqlite3.connect(RunStore(tmp_path / "runs").path)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(uq.InputError, match="upgrade"):
        RunStore(tmp_path / "runs")
