"""Peaks that no single function makes, or that lie under an integral, must be found like any other."""

import numpy as np
import pytest
from helpers import meanings, run
from scipy.optimize import brentq

CENTRE = 0.373


def corner(u):
    return np.sqrt(u**2 + 1e-10)


def ramp(u):
    return 0.002 * np.logaddexp(0, u / 0.002)


# Each is a gain as the model's text and as a function of p − CENTRE.
GAINS = {
    "rounded corners": (
        "1 + 500*(corner(u - 0.001) + corner(u + 0.001) - 2*corner(u))",
        lambda u: 1 + 500 * (corner(u - 0.001) + corner(u + 0.001) - 2 * corner(u)),
    ),
    "rounded ramps": (
        "1 + 1500*(ramp(u - 0.002) + ramp(u + 0.002) - 2*ramp(u))",
        lambda u: 1 + 1500 * (ramp(u - 0.002) + ramp(u + 0.002) - 2 * ramp(u)),
    ),
    "nested powers": ("1 + ((((((1 - u^2)^8)^8)^8)^8)^8)^8", lambda u: 1 + (1 - u**2) ** 8**6),
}
DEFINITIONS = {
    "u": f"p - {CENTRE}",
    "corner(v)": "sqrt(v^2 + 1e-10)",
    "ramp(v)": "0.002*log(1 + exp(v/0.002))",
}


def crossings(equation, guess=0):
    model = {
        "equations": {"x": equation},
        "definitions": DEFINITIONS,
        "parameters": {"p": 0},
        "equilibrium": {"x": guess},
    }
    result = run(model, task="crossings", crossings={"along": "p", "stop": 1})
    assert result.status == 0
    return result.value.dropna("crossing").values - CENTRE


@pytest.mark.slow
@pytest.mark.parametrize("name", GAINS)
def test_a_gain_passes_its_critical_value_on_both_sides(name):
    text, gain = GAINS[name]
    half_width = brentq(lambda u: gain(u) - np.pi / 2, 0, 0.01)
    np.testing.assert_allclose(
        crossings(f"-x(t - 1)*({text})"), [-half_width, half_width], rtol=1e-6
    )


@pytest.mark.slow
def test_a_steep_function_of_the_state_under_an_integral():
    """Over a window of ±0.1, the delayed term's gain at ω = π/2 is scaled by sinc."""
    found = crossings("u - x(t - 1)/2 - 0.0025*integral(tanh(x(t - s)/0.0002), s, 0.9, 1.1)", -0.7)
    steepness = (np.pi / 2 - 0.5) / (2.5 * np.sinc(0.05))
    state = 0.0002 * np.arccosh(steepness**-0.5)
    half_width = state / 2 + 0.0005 * np.tanh(state / 0.0002)
    np.testing.assert_allclose(found, [-half_width, half_width], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("delay", ["1 - 2*exp(-((p - 0.373)/0.001)^2)", "(p - 0.5)^2 - 0.01"])
def test_a_delay_that_dips_under_zero_flags_the_line(delay):
    model = {"equations": {"x": f"-0.5*x(t - ({delay}))"}, "parameters": {"p": 0}}
    result = run(model, task="crossings", crossings={"along": "p", "stop": 1})
    assert meanings(result.status) == "negative_delay"
