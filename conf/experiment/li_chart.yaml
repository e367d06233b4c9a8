# @package _global_
description: "Li: the stability chart in the two delays"
model: stage_structured
axes:
  tau1: {start: 0, stop: 10, num: 1024}
  tau2: {start: 0, stop: 1.4, num: 1024}
out: li_chart.zarr
figure: true
