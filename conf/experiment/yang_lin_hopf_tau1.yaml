# @package _global_
description: "Yang and Lin: the Hopf point at tau2 = 3.4364"
model: hastings_powell_conversion
parameters: {tau2: 3.4364}
task: crossings
crossings: {along: tau1, start: 0, stop: 6}
out: yang_lin_hopf_tau1.zarr
figure: true
