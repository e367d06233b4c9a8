# @package _global_
description: "Agrawal: the phase portrait of set 4 at tau2 = 15"
model: beddington_deangelis
parameter_set: set4
parameters: {tau2: 15}
task: simulate
simulate: {t_end: 140000, transient: 100000, samples: 30000, samples_from: 137000, observe: Y}
out: agrawal_set4_long.zarr
figure: true
