# @package _global_
description: "Li: rest, cycles, tori and chaos over the plane of the two delays"
model: stage_structured
axes:
  tau1: {start: 0, stop: 10, num: 128}
  tau2: {start: 0.3, stop: 0.8, num: 96}
task: attractors
out: li_attractors.zarr
figure: true
