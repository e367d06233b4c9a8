name: lotka_volterra_chain
description: Lotka–Volterra food chain in which only the sum of the delays matters (Xu and Liao)
equations:
  x1: x1*(a - b*x1 - c*x2(t - tau1))
  x2: x2*(-d1 + c1*x1(t - tau2) - e1*x3)
  x3: x3*(-d2 + e2*x2)
parameters: {a: 1, b: 0.8, c: 0.4, d1: 0.4, c1: 0.8, e1: 0.5, d2: 0.6, e2: 1.2, tau1: 0, tau2: 0}
equilibrium: {x1: 1, x2: 0.5, x3: 0.8}
history: {x1: 0.95, x2: 0.55, x3: 1.13}
positive: true
