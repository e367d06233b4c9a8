# @package _global_
description: "Xu and Liao: the Hopf points in tau1 + tau2"
model: lotka_volterra_chain
task: crossings
crossings: {along: tau1, start: 0, stop: 14}
out: xu_liao_hopf.zarr
figure: true
