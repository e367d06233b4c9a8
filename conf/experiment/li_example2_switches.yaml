# @package _global_
description: "Li: the switches of example 2 in tau2"
model: stage_structured
parameter_set: example2
axes:
  f: [0.095, 0.11, 0.16, 0.35]
task: crossings
crossings: {along: tau2, start: 0, stop: 60}
out: li_example2_switches.zarr
figure: true
