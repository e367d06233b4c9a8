# @package _global_
description: "Li: the series towards chaos at tau2 = 0.52"
model: stage_structured
parameters: {tau2: 0.52}
axes:
  tau1: [8, 9, 11, 14, 15, 19, 37, 38]
task: simulate
simulate: {t_end: 12000, transient: 4000, samples: 6000, samples_from: 11820, observe: y}
out: li_chaos.zarr
figure: true
