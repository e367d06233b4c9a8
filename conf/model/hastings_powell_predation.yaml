name: hastings_powell_predation
description: Hastings–Powell food chain with delayed predation (2017)
# The paper prints x in the top predator's response. Its dimensional model has y, as here.
equations:
  x: x*(1 - x) - a1*x*y(t - tau1)/(1 + b1*x)
  y: -d1*y + a1*x*y/(1 + b1*x) - a2*y*z(t - tau2)/(1 + b2*y)
  z: -d2*z + a2*y*z/(1 + b2*y)
parameters: {a1: 4, b1: 0.1, d1: 0.6, a2: 4, b2: 0.1, d2: 0.7, tau1: 0, tau2: 0}
equilibrium: {x: 0.31, y: 0.18, z: 0.15}
history: {x: 0.3, y: 0.2, z: 0.1}
positive: true
