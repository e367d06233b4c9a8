# @package _global_
description: "Agrawal: the Beddington–DeAngelis stability table, and the roots at zero delay"
model: beddington_deangelis
axes:
  tau1: [0, 0.1, 0.7, 1.5]
  tau2: [0, 0.5, 0.6, 1.6, 3, 11.7]
stability: {roots: 3}
out: agrawal_bd_table.zarr
