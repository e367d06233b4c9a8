# @package _global_
description: "Agrawal: the Hassell–Varley switch in tau2"
model: hassell_varley
task: crossings
crossings: {along: tau2, start: 0, stop: 12}
out: agrawal_hv_switch.zarr
figure: true
