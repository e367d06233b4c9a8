description: Chatter in down milling with two teeth, in SI units; periodic in time, for task=floquet
# The model and its numbers: the one-mode benchmark of Insperger and Stépán.
definitions:
  T: 30/rpm                     # from one tooth to the next
  w: 2*pi*frequency
  angle: mod(pi*t/T, pi)
  h: where(angle > acos(2*immersion - 1), sin(angle)*(Kt*cos(angle) + Kn*sin(angle)), 0)
equations:
  x'': -2*zeta*w*x' - w^2*x - depth*h/m*(x - x(t - T))
parameters:
  {rpm: 10000, depth: 1.0e-3, immersion: 1, frequency: 922, zeta: 0.011, m: 0.03993,
   Kt: 6.0e+8, Kn: 2.0e+8}
period: T
equilibrium: {x: 0}
history: {x: 1.0e-6}
