# @package _global_
description: "Agrawal: the Hassell–Varley stability table, and the roots at zero delay"
model: hassell_varley
axes:
  tau1: [0, 0.1, 0.4, 1.5, 2.5]
  tau2: [0, 0.5, 1.6, 2.7, 3.6, 7.7]
stability: {roots: 3}
out: agrawal_hv_table.zarr
