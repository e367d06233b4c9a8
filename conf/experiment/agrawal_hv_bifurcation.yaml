# @package _global_
description: "Agrawal: the Hassell–Varley bifurcation diagram in tau2"
model: hassell_varley
axes:
  tau2: {start: 4, stop: 12, num: 97}
task: simulate
simulate: {t_end: 50000, observe: Y, lyapunov: 1}
out: agrawal_hv_bifurcation.zarr
figure: true
