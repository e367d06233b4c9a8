# @package _global_
description: "Xu and Liao: the stability chart"
model: lotka_volterra_chain
axes:
  tau1: {start: 0, stop: 14, num: 400}
  tau2: {start: 0, stop: 14, num: 400}
out: xu_liao_chart.zarr
figure: true
