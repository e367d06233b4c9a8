# @package _global_
description: "Hastings–Powell: case 3, tau2 alone"
model: hastings_powell_predation
task: crossings
crossings: {along: tau2, start: 0, stop: 3}
out: hastings_powell_tau2.zarr
figure: true
