"""The time of the coupon example from a cold start, and of its fusion alone."""

import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import arguments, print_table, timed

import torchuq as uq

arguments(__doc__).parse_args()
study = Path(__file__).parents[2] / "configs/coupon_fusion.yaml"
with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-m", "torchuq", "run", study, "--out", folder]
    whole, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True), repeats=1)
    pce, fused = (uq.load(Path(folder) / f"{step}.safetensors") for step in ("simulated", "fused"))
alone, _ = timed(lambda: uq.inference.fuse(pce, fused.measurements))
print_table(("Work", "Seconds"), [("The example, start to report", whole), ("Its fusion", alone)])
