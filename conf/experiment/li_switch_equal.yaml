# @package _global_
description: "Li: the first switch with equal delays"
model: stage_structured
parameters: {tau2: tau1}
task: crossings
crossings: {along: tau1, start: 0, stop: 1.4}
out: li_switch_equal.zarr
figure: true
