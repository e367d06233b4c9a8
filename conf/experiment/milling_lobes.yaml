# @package _global_
description: "Milling: the stability lobes in spindle speed and depth of cut"
model: milling
axes:
  rpm: {start: 5000, stop: 25000, num: 400}
  depth: {start: 0, stop: 5.0e-3, num: 200}
task: floquet
out: milling_lobes.zarr
figure: true
