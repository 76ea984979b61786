"""A stand-in solver: the tip deflection of a cantilever that tapers to half its depth, by the unit-load method."""

import sys
from pathlib import Path

SLICES = 2000

given = {key: float(value) for key, value in map(str.split, Path(sys.argv[1]).read_text().splitlines())}
tip = 0.0
for index in range(SLICES):
    share = (index + 0.5) / SLICES  # From the tip towards the root.
    inertia = given["width"] * (given["root_depth"] * (1 + share) / 2) ** 3 / 12
    tip += given["load"] * share**2 * given["length"] ** 3 / (given["modulus"] * inertia * SLICES)
Path("beam.out").write_text("TIP DEFLECTION = " + f"{1000 * tip:.12E}".replace("E", "D") + " MM\n")
