# @package _global_
description: "Li: the switches in tau1 at tau2 = 0.52"
model: stage_structured
parameters: {tau2: 0.52}
task: crossings
crossings: {along: tau1, start: 0, stop: 10}
out: li_switches.zarr
figure: true
