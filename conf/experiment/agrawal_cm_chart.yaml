# @package _global_
description: "Agrawal: the chart with the Crowley–Martin response"
model: crowley_martin
axes:
  tau1: {start: 0, stop: 12, num: 384}
  tau2: {start: 0, stop: 12, num: 384}
out: agrawal_cm_chart.zarr
figure: true
