# @package _global_
description: "Li: the charts of example 2 over f"
model: stage_structured
parameter_set: example2
axes:
  f: [0.095, 0.11, 0.16, 0.35]
  tau1: {start: 0, stop: 4, num: 384}
  tau2: {start: 0, stop: 60, num: 384}
out: li_example2_charts.zarr
figure: true
