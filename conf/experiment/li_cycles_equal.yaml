# @package _global_
description: "Li: the cycles that grow with equal delays"
model: stage_structured
parameters: {tau2: tau1}
axes:
  tau1: [0.503, 0.505, 0.508, 0.513, 0.518, 0.523, 0.526, 0.53, 0.533, 0.536]
task: simulate
simulate: {t_end: 3400, transient: 3000, samples: 2000, samples_from: 3380, observe: y}
out: li_cycles_equal.zarr
figure: true
