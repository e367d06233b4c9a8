# @package _global_
description: "Agrawal: the Beddington–DeAngelis switch in tau1"
model: beddington_deangelis
task: crossings
crossings: {along: tau1, start: 0, stop: 10}
out: agrawal_bd_switch.zarr
figure: true
