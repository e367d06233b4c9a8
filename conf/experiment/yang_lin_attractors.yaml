# @package _global_
description: "Yang and Lin: from 16 starts, a cycle beside the stable equilibrium"
model: hastings_powell_conversion
parameters: {tau2: 3.4364}
axes:
  tau1: {start: 0.2, stop: 3.8, num: 37}
task: attractors
attractors: {histories: 16}
out: yang_lin_attractors.zarr
figure: true
