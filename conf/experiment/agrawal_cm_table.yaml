# @package _global_
description: "Agrawal: the Crowley–Martin stability table, and the roots at zero delay"
model: crowley_martin
axes:
  tau1: [0, 0.1, 1.5, 5]
  tau2: [0, 0.5, 0.6, 3, 11.7]
stability: {roots: 3}
out: agrawal_cm_table.zarr
