# @package _global_
description: "Li: the curves of Hopf points, cycle folds and doublings in both delays"
model: stage_structured
axes:
  tau1: {start: 2.4, stop: 4, num: 17}
task: branches
branches: {along: tau2, start: 0.48, stop: 0.64, doublings: 1, samples: 0}
out: li_branch_curves.zarr
figure: true
