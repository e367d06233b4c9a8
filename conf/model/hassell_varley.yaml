name: hassell_varley
description: Food chain with gestation delays and a Hassell–Varley response (Agrawal and others)
definitions:
  gain: w1*X*Y/(X + D1)
  g: Y*Z/(m*Z^gamma + Y)
equations:
  X: a1*X*(1 - X/K) - w0*X*Y/(X + D)
  Y: -a2*Y + gain(t - tau1) - w2*g
  Z: -a3*Z + w3*g(t - tau2)
parameters:
  {a1: 1, K: 10, w0: 0.7, D: 10, a2: 0.05, w1: 0.6, D1: 10, w2: 0.2, m: 5, gamma: 0.2, a3: 0.06,
   w3: 0.12, tau1: 0, tau2: 0}
equilibrium: {X: 6, Y: 8, Z: 15}
history: {X: 6, Y: 8, Z: 15}
positive: true
parameter_sets:
  set6:
    parameters: {K: 20}
    equilibrium: {X: 15, Y: 9, Z: 28}
