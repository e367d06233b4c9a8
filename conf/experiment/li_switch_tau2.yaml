# @package _global_
description: "Li: the first switch in tau2 alone"
model: stage_structured
task: crossings
crossings: {along: tau2, start: 0, stop: 1.4}
out: li_switch_tau2.zarr
figure: true
