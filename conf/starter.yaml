# `ddesweep check FILE` shows how this is read. `ddesweep run FILE` draws its stability chart.
model:  # or the path of a file that holds these entries, or a name from `ddesweep models`
  name: predator_prey
  # Each state's rate of change. x(t - tau) is x a time tau ago. Write products with *.
  # memory(x, mean, order) is x averaged over the past with a gamma kernel.
  equations:
    prey: prey*(r - prey(t - tau1) - a*predator)
    predator: predator*(b*prey(t - tau2) - d - predator)
  parameters: {r: 1, a: 1, b: 1.5, d: 0.3, tau1: 1, tau2: 1}
  # A rough guess picks the equilibrium. Without one, the only positive equilibrium is used.
  equilibrium: {prey: 0.5, predator: 0.5}
  # The states for t <= 0, which the tasks simulate and attractors need.
  history: {prey: 0.4, predator: 0.4}
  positive: true  # the states are populations

# Any parameters can be axes: a list, or start, stop and num.
axes:
  tau1: {start: 0, stop: 4, num: 100}
  tau2: {start: 0, stop: 10, num: 100}

task: stability  # or attractors, simulate, crossings, curves, branches, floquet
# attractors: {histories: 8}  # more starts, to find attractors that coexist
# simulate: {t_end: 500}
# crossings: {along: r, start: 0.5, stop: 3}
# branches: {along: tau1, start: 0, stop: 3}  # a whole diagram at each point: drop the axes first
# floquet: {multipliers: 4}  # of the model's cycle; with t in the equations, give the model a period

out: starter.zarr  # after a change, give another name or add overwrite=true
figure: true
