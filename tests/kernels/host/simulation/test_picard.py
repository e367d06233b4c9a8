import numpy as np
import pytest
from helpers import load

from ddesweep.kernels.host.simulation.picard import solve_by_picard

# Each has the solution exp(-t), or for the relay a triangular wave.
CASES = {
    "constant delay": ("-exp(-1)*x(t - 1)", "exp(-t)"),
    "vanishing delay": ("-x(t - t/2)^2", "exp(-t)"),
    "state-dependent delay": ("-exp(-x)*x(t - x)", "exp(-t)"),
    "neutral": ("-0.5*x + 0.5*exp(-1)*x'(t - 1)", "exp(-t)"),
    "distributed": ("-integral(exp(-s)*x(t - s), s, 0, 2)/2", "exp(-t)"),
    "relay": ("-sign(x(t - 1))", "1"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_is_within_its_estimate(case):
    equation, history = CASES[case]
    model = {"equations": {"x": equation}, "history": {"x": history}}
    setup = load({"model": model, "task": "simulate"}).task.setup
    width = np.array([3 / 1024, 1 / 1024])
    values, error = solve_by_picard(setup, np.zeros((0, 2)), np.ones((1, 2)), width, 1024)
    times = np.arange(1025)[:, None] * width
    exact = np.abs(times - 2) - 1 if case == "relay" else np.exp(-times)
    assert np.all(np.abs(values[0] - exact) <= error + 1e-6)
    assert error.max() < (1e-2 if case == "relay" else 1e-5)
