# @package _global_
description: "Yang and Lin: the Hopf point at tau1 = 2.9105"
model: hastings_powell_conversion
parameters: {tau1: 2.9105}
task: crossings
crossings: {along: tau2, start: 0, stop: 12}
out: yang_lin_hopf_tau2.zarr
figure: true
