# @package _global_
description: "Yang and Lin: the switching curve, its frequencies and its Hopf direction"
model: hastings_powell_conversion
task: curves
curves:
  plane: {tau1: [0, 6], tau2: [0, 12]}
out: yang_lin_curve.zarr
figure: true
