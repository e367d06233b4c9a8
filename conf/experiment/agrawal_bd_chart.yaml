# @package _global_
description: "Agrawal: the chart with the Beddington–DeAngelis response"
model: beddington_deangelis
axes:
  tau1: {start: 0, stop: 3, num: 384}
  tau2: {start: 0, stop: 12, num: 384}
out: agrawal_bd_chart.zarr
figure: true
