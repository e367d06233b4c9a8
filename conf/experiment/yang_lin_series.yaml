# @package _global_
description: "Yang and Lin: the time series at (2.91, 3.44), (3.51, 3.44) and (2.91, 6.68)"
model: hastings_powell_conversion
axes:
  tau1: [2.91, 3.51]
  tau2: [3.44, 6.68]
task: simulate
simulate: {t_end: 2000, samples: 6000}
out: yang_lin_series.zarr
figure: true
