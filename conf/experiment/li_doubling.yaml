# @package _global_
description: "Li: the period doublings at tau1 = 3.1"
model: stage_structured
parameters: {tau1: 3.1}
axes:
  tau2: [0.54, 0.6, 0.63, 0.67, 0.69]
task: simulate
simulate: {t_end: 3400, transient: 2400, samples: 4000, samples_from: 3340, observe: y}
out: li_doubling.zarr
figure: true
