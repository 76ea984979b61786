"""Fusion on measured coupons: six laminate tests go in, and the other twenty judge the result."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from measuring import arguments, has_data, print_table

import torchuq as uq
from torchuq.distributions import ks_distance

options = arguments(__doc__).parse_args()
if has_data(options.data):
    coupons = options.data.absolute() / "coupons"
    overrides = [f"inputs.{name}.samples.file={coupons / 'd155_lamina.csv'}" for name in ("E1", "f1")]
    overrides.append(f"steps.fused.measurements.file={coupons / 'dd5p_laminate.csv'}")
    warnings.simplefilter("ignore", uq.AccuracyWarning)  # Counted below.
    with tempfile.TemporaryDirectory() as folder:
        study = uq.studies.run(Path(__file__).parents[2] / "configs/coupon_fusion.yaml", folder, overrides)
    pce, tests = study.results["simulated"], uq.io.read_table(coupons / "dd5p_laminate.csv").column("strength_MPa")
    rng, distances, flags = np.random.default_rng(0), [], []
    for _ in range(200):
        six, rest = np.split(rng.permutation(tests.numpy()), [6])
        fused = uq.inference.fuse(pce, six)
        distances.append([ks_distance(law, rest) for law in (fused.prior, six, fused.distribution)])
        flags.append([fused.changed, fused.disagree, fused.converged])
    table = np.array(distances).T
    print(f"Simulated: {float(pce.mean):.0f} ± {float(pce.std):.0f}. Measured: {tests.mean():.0f} ± {tests.std():.0f}.")
    print("Draws changed, flagged as disagreeing, converged:", *np.sum(flags, 0), "\n")
    rows = zip(("Prior", "The six alone", "Fused"), table, strict=True)
    print_table(
        ("Distribution", "Mean KS", "Median", "5%", "95%", "Draws won"),
        ((name, ks.mean(), *np.quantile(ks, [0.5, 0.05, 0.95]), int((ks == table.min(0)).sum())) for name, ks in rows),
    )
