# @package _global_
description: "Agrawal: the Crowley–Martin bifurcation diagram in tau2"
model: crowley_martin
axes:
  tau2: {start: 0, stop: 12, num: 97}
task: simulate
simulate: {t_end: 120000, observe: y, lyapunov: 1}
out: agrawal_cm_bifurcation.zarr
figure: true
