"""The bifurcation diagram along one parameter: equilibria, the cycles that they shed, and their special points."""
