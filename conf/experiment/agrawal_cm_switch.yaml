# @package _global_
description: "Agrawal: the Crowley–Martin switch in tau2"
model: crowley_martin
axes:
  w5: [0.152, 0.2]
task: crossings
crossings: {along: tau2, start: 0, stop: 60}
out: agrawal_cm_switch.zarr
