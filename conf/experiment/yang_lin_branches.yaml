# @package _global_
description: "Yang and Lin: a stable cycle beside the stable equilibrium, at tau2 = 3.4364"
model: hastings_powell_conversion
parameters: {tau2: 3.4364}
task: branches
branches: {along: tau1, start: 0, stop: 3.8, at: [1.1], past_extinction: true}
out: yang_lin_branches.zarr
figure: true
