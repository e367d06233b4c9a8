name: crowley_martin
description: Food chain with gestation delays and a Crowley–Martin response (Agrawal and others)
definitions:
  gain: w6*x*y/(x + w7)
  g: y*z/(y + (w8 + w9*y)*z + w10)
equations:
  x: x*(1 - x) - x*y/(x + w4)
  y: -w5*y + gain(t - tau1) - g
  z: -w11*z + w12*g(t - tau2)
parameters:
  {w4: 0.35, w5: 0.152, w6: 0.42, w7: 0.65, w8: 0.01, w9: 0.21, w10: 0.48, w11: 0.015, w12: 0.05,
   tau1: 0, tau2: 0}
equilibrium: {x: 0.8, y: 0.2, z: 0.06}
history: {x: 0.8, y: 0.2, z: 0.06}
positive: true
parameter_sets:
  set2:  # the paper sweeps w5
    parameters: {w4: 0.25, w6: 0.8, w7: 0.25, w8: 0.01, w9: 0.1, w10: 0.28, w11: 0.06, w12: 0.25}
    equilibrium: {x: 0.9, y: 0.09, z: 0.18}
