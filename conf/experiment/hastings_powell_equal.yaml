# @package _global_
description: "Hastings–Powell: case 1, equal delays"
model: hastings_powell_predation
parameters: {tau2: tau1}
task: crossings
crossings: {along: tau1, start: 0, stop: 3}
out: hastings_powell_equal.zarr
figure: true
