# @package _global_
description: "Agrawal: the Beddington–DeAngelis bifurcation diagram in tau1"
model: beddington_deangelis
axes:
  tau1: {start: 0.5, stop: 2.5, num: 97}
task: simulate
simulate: {t_end: 16000, observe: Y, lyapunov: 1}
out: agrawal_bd_bifurcation.zarr
figure: true
