# @package _global_
description: "Agrawal: the diagram of y over w5, without delays and with both at 0.5"
model: crowley_martin
parameter_set: set2
parameters: {tau2: tau1}
axes:
  tau1: [0, 0.5]
  w5: {start: 0.2, stop: 0.5, num: 241}
task: simulate
simulate: {t_end: 10000, observe: y, peaks: 64}
out: agrawal_w5_y.zarr
figure: true
