import numpy as np
import pandas as pd
import pytest

import torchuq as uq
from torchuq.io import read_table

EXPECTED = [[1234.5, 30.25], [-980, 0.002]]
TEXTS = {
    "clean": "load,E\n1234.5,30.25\n-980,2e-3\n",
    "semicolons": "load;E\r\n1.234,5;30,25\r\n-980;0,002\r\n",
    "tabs and Fortran": "load\tE\n1.2345D+03\t30.25\n−980\t.002",
    "quoted thousands": 'load,E\n"1,234.5",30.25\n-980,0.002\n',
    "names in a comment": "# load E\n1234.5 30.25\n-980 0.002\n",
    "aligned": "Rig 4 results\n load      E\n-------------\n 1234.5  30.25\n  -980    0.002\n",
    "title, units and gaps": "Tests, µ rig,\n# by rig 4\n\n LOAD ,e,\nkN,(GPa),\n1234.5,30.25,\n,,\n-980,0.002,\n",
}


def table(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding, errors="replace"))
    return read_table(tmp_path / "data.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", TEXTS)
def test_every_spelling_gives_the_same_numbers(tmp_path, name, encoding):
    assert table(tmp_path, TEXTS[name], encoding).columns(["load", "E"]).tolist() == EXPECTED


def test_binary_formats(tmp_path):
    frame = pd.DataFrame(EXPECTED, columns=["load", "E"])
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    np.save(tmp_path / "a.npy", frame)
    np.savez(tmp_path / "a.npz", **frame)
    for suffix in ("xlsx", "npy", "npz"):
        assert read_table(tmp_path / f"a.{suffix}").columns().tolist() == EXPECTED


def test_no_header_unequal_lengths_and_filters(tmp_path):
    assert table(tmp_path, "1,2.5\n3,4\n").column(1).tolist() == [2.5, 4]
    assert table(tmp_path, "µ,b\n1,\n2,5\n3\n", "cp1252").column("b").tolist() == [5]
    assert table(tmp_path, "kind,y\nA,1\nB,bad\na,3\n", where={"kind": "A"}).column("y").tolist() == [1, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('y,z\n"1,234",1\n', "row 2, column 'y'.*decimal"),
        ("y;z\n1.234;1\n", "decimal"),
        ("y,z\n1,2\n3x,4\n", "row 3, column 'y'.*not a number"),
        ("y\nbroke\n1\n2\n", "row 2"),
        ("y,z\nbroke,slipped\n1,2\n", "row 2"),
        ("n,y,z\na,1,\nb,bad,\nc,2,3\n", "row 3"),
        ("y\n1,5\n2,5\n", "delimiter"),
        ("y,y\n1,2\n", "2 columns named"),
        ("yy,z\n1,2\n", "did you mean 'yy'"),
        ("n,y\na,1\nb,2\nTotal,3\n", "row 4 is a summary"),
        ("y,20,80\na,1,2\nb,3,4\n", "names or data"),
        ("", "no numbers"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, text, message):
    with pytest.raises(uq.InputError, match=message):
        table(tmp_path, text).column("y")


def test_measured_files(shared_data):
    published = read_table(shared_data / "coupons/VANGEL32.DAT").column(0)
    assert sorted(published.tolist()) == sorted(pd.read_csv(shared_data / "coupons/nist_vangel32.csv").iloc[:, 0])
    assert len(read_table(shared_data / "coupons/d155_lamina.csv").column("E_GPa")) == 7


@pytest.mark.parametrize("seed", range(60))
def test_random_tables_in_random_dialects_are_read_right_or_refused(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=rng.integers(1, 6, 2)) * 10.0 ** rng.integers(-1, 7)).round(places := rng.integers(5))
    separator, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", " .", " ,"])
    cells = [[f"{value:.{places}f}".replace(".", mark) for value in row] for row in values]
    names = [f"x{index}" for index in range(values.shape[1])]
    text = rng.choice(["\n", "\r\n"]).join(separator.join(row) for row in [names, *cells])
    try:
        read = table(tmp_path, text).columns(names)
    except uq.InputError:
        assert places == 3 or (mark == "," and len(names) == 1)  # Only these can be read in two ways.
        read = table(tmp_path, text, decimal=str(mark), delimiter=str(separator)).columns(names)
    np.testing.assert_array_equal(read, values)
