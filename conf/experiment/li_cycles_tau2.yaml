# @package _global_
description: "Li: the cycles that grow with tau2"
model: stage_structured
axes:
  tau2: [0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.21, 1.22, 1.23]
task: simulate
simulate: {t_end: 3400, transient: 3000, samples: 2000, samples_from: 3380, observe: y}
out: li_cycles_tau2.zarr
figure: true
