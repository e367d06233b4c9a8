# @package _global_
description: "Hastings–Powell: case 4, tau2 at tau1 = 2.5"
model: hastings_powell_predation
parameters: {tau1: 2.5}
task: crossings
crossings: {along: tau2, start: 0, stop: 3}
out: hastings_powell_both.zarr
figure: true
