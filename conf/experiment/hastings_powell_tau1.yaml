# @package _global_
description: "Hastings–Powell: case 2, tau1 alone"
model: hastings_powell_predation
task: crossings
crossings: {along: tau1, start: 0, stop: 3}
out: hastings_powell_tau1.zarr
figure: true
