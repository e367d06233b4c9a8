# @package _global_
description: "Xu and Liao: the time series at (0.65, 0.65) and (0.8, 0.86)"
model: lotka_volterra_chain
parameters: {tau2: 0.65 + 1.4*(tau1 - 0.65)}  # the line through both points
axes:
  tau1: [0.65, 0.8]
task: simulate
simulate: {t_end: 600, samples: 6000}
out: xu_liao_series.zarr
figure: true
