# @package _global_
description: "Li: the first switch in tau1 alone"
model: stage_structured
task: crossings
crossings: {along: tau1, start: 0, stop: 10}
out: li_switch_tau1.zarr
figure: true
