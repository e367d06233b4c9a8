# @package _global_
description: "Agrawal: no Crowley–Martin switch in tau1"
model: crowley_martin
axes:
  w5: [0.152, 0.2]
task: crossings
crossings: {along: tau1, start: 0, stop: 60}
out: agrawal_cm_tau1.zarr
