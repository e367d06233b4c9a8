# @package _global_
description: "Agrawal: the chart with the Hassell–Varley response"
model: hassell_varley
axes:
  tau1: {start: 0, stop: 6, num: 384}
  tau2: {start: 0, stop: 12, num: 384}
out: agrawal_hv_chart.zarr
figure: true
