name: beddington_deangelis
description: Food chain with gestation delays and a Beddington–DeAngelis response (Agrawal and others)
definitions:
  gain: w1*X*Y/(X + D1)
  g: Y*Z/(Y + b*Z + D2)
equations:
  X: a1*X*(1 - X/K) - w0*X*Y/(X + D)
  Y: -a2*Y + gain(t - tau1) - w2*g
  Z: -a3*Z + w3*g(t - tau2)
parameters:
  {a1: 1, K: 50, w0: 0.75, D: 50, a2: 0.05, w1: 0.6, D1: 50, w2: 0.2, D2: 50, b: 0.25, a3: 0.06,
   w3: 0.12, tau1: 0, tau2: 0}
equilibrium: {X: 13, Y: 60, Z: 47}
history: {X: 13, Y: 60, Z: 47}
positive: true
parameter_sets:
  set4:
    parameters:
      {a1: 1, K: 50, w0: 0.7, D: 5, a2: 0.25, w1: 0.5, D1: 5, w2: 0.5, D2: 1, b: 0.25, a3: 0.06,
       w3: 0.25}
    equilibrium: {X: 50, Y: 0.36, Z: 0.62}
    history: {X: 20, Y: 10, Z: 5}
