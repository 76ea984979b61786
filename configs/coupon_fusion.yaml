# A laminate's strength from a few ply coupons, corrected by six tests (synthetic data).
title: Tensile strength of a [0/±45/0]s laminate
description: >-
  Ply coupons go through classical laminate theory, and six tests of the laminate correct the result.
  Strengths are in MPa and moduli in GPa. All the data in this example are synthetic.
seed: 0

inputs:
  E1: {distribution: Empirical, samples: {file: ../datasets/coupons/synthetic_lamina.csv, column: E_GPa}}
  E2: 7.4
  G12: {distribution: LogNormal, mean: 3.0, std: 0.3}
  nu12: 0.3
  f1: {distribution: Empirical, samples: {file: ../datasets/coupons/synthetic_lamina.csv, column: strength_MPa}}
  f12: {distribution: LogNormal, mean: 44.5, std: 4.5}

model:
  problem: laminate
  angles: [0, 45, -45, 0, 0, -45, 45, 0]
  thicknesses: [18, 7, 7, 18, 18, 7, 7, 18]
  failure: last

steps:
  simulated: {method: chaos.project, level: 2, validation: 20}
  fused:
    method: inference.fuse
    prior: simulated
    measurements: {file: ../datasets/coupons/synthetic_laminate.csv, column: strength_MPa}
    confidence: 0.95
