name: hastings_powell_conversion
description: Hastings–Powell food chain with delayed conversion of food (Yang and Lin)
definitions:
  prey_response: a1*x/(1 + b1*x)
  predator_response: a2*y/(1 + b2*y)
equations:
  x: x*(1 - x) - prey_response*y
  y: prey_response(t - tau1)*y - predator_response*z - d1*y
  z: predator_response(t - tau2)*z - d2*z
parameters: {a1: 5, b1: 2, d1: 0.6, a2: 0.2, b2: 0.3, d2: 0.02, tau1: 0, tau2: 0}
equilibrium: {x: 0.8, y: 0.1, z: 4.8}
history: {x: 0.8, y: 0.1, z: 4.8}
positive: true
