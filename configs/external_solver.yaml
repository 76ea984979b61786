# A cantilever's deflection from an external program, driven through an input template.
title: Tip deflection of a tapered cantilever
description: A small stand-in solver is run as a separate program. The inputs are made up; the deflection is in mm.

inputs:
  E: {distribution: LogNormal, mean: 7e10, std: 3e9}
  depth: {distribution: Uniform, low: 0.095, high: 0.105}
  load: {distribution: Gumbel, mean: 4e3, std: 600}

model:
  command: python external_solver/beam.py beam.in
  templates: {beam.in: external_solver/beam.template}
  outputs: {tip: {file: beam.out, regex: 'TIP DEFLECTION = (\S+)'}}
  timeout: 60
  workers: 2

steps:
  deflection: {method: chaos.project, level: 2, validation: 10}
