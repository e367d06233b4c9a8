# @package _global_
description: "Li: the cycles that grow with tau1"
model: stage_structured
axes:
  tau1: [8.5, 8.6, 8.7, 8.8, 8.9, 9, 9.3, 10, 11, 12, 13, 15, 20, 25, 40, 80]
task: simulate
simulate: {t_end: 60000, transient: 57000, samples: 30000, observe: y, lyapunov: 0}
out: li_cycles_tau1.zarr
figure: true
