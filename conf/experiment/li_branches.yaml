# @package _global_
description: "Li: the cycles and their doublings in tau2 at tau1 = 3.1"
model: stage_structured
parameters: {tau1: 3.1}
task: branches
branches: {along: tau2, start: 0.48, stop: 0.66}
out: li_branches.zarr
figure: true
