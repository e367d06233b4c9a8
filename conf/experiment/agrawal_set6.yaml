# @package _global_
description: "Agrawal: the phase portraits of set 6"
model: hassell_varley
parameter_set: set6
axes:
  tau1: [0, 1]
  tau2: [0, 1, 1.66]
task: simulate
simulate: {t_end: 120000, transient: 80000, samples: 6000, samples_from: 119400, observe: Y}
out: agrawal_set6.zarr
figure: true
