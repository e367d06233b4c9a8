# @package _global_
description: "Li: the charts of example 1 over f"
model: stage_structured
axes:
  f: [0.6, 0.8, 1.2, 1.5, 1.9, 2.2, 2.4, 2.9]
  tau1: {start: 0, stop: 15, num: 384}
  tau2: {start: 0, stop: 1.6, num: 384}
out: li_charts_f.zarr
figure: true
