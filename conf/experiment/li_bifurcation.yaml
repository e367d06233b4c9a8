# @package _global_
description: "Li: the bifurcation diagram in tau2 at tau1 = 3.1"
model: stage_structured
parameters: {tau1: 3.1}
axes:
  tau2: {start: 0.52, stop: 0.68, num: 241}
task: simulate
simulate: {t_end: 2000, transient: 1200, observe: y, peaks: 64}
out: li_bifurcation.zarr
figure: true
