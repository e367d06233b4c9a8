# @package _global_
description: "Hastings–Powell: the switching curves that hold all four cases"
model: hastings_powell_predation
task: curves
curves:
  plane: {tau1: [0, 0.6], tau2: [0, 0.6]}
out: hastings_powell_curves.zarr
figure: true
