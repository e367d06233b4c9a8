# @package _global_
description: "Hastings–Powell: time series on each side of the switch with equal delays"
model: hastings_powell_predation
parameters: {tau2: tau1}
axes:
  tau1: [0.13, 0.16]
task: simulate
simulate: {t_end: 800, samples: 8000}
out: hastings_powell_series.zarr
figure: true
