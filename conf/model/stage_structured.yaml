name: stage_structured
description: Stage-structured prey and a predator with delayed gain and crowding (Li)
# The paper's old prey, x3' = a*x2 - b*x3, feeds nothing back and is left out.
equations:
  x1: alpha*x2 - x1*(gamma1 + Omega + eta*x1 + E*y)
  x2: Omega*x1 - (theta1 + a)*x2
  y: y*(K*E*x1(t - tau1) - d - f*y(t - tau2))
parameters:
  {alpha: 2.5, gamma1: 0.15, Omega: 0.9, eta: 0.2, E: 1.25, theta1: 0.2, a: 0.5, K: 0.6, d: 0.1,
   f: 1.8, tau1: 0, tau2: 0}
equilibrium: {x1: 3.1, x2: 4, y: 1.2}
history: {x1: 4, x2: 5, y: 1.3}
positive: true
parameter_sets:
  example2:
    parameters:
      {alpha: 2.6, gamma1: 0.2, Omega: 0.9, eta: 0.3, E: 1.1, theta1: 0.15, a: 0.65, K: 0.8,
       d: 0.15, f: 0.095}
    equilibrium: {x1: 0.34, x2: 0.38, y: 1.6}
