# @package _global_
description: "Agrawal: the phase portraits of set 4"
model: beddington_deangelis
parameter_set: set4
axes:
  tau1: [0, 7.35, 10]
  tau2: [0, 1]
task: simulate
simulate: {t_end: 140000, transient: 100000, samples: 30000, samples_from: 137000, observe: Y}
out: agrawal_set4.zarr
figure: true
