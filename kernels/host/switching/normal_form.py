"""The cubic coefficient of the Hopf normal form, z′ = iωz + c1·z|z|², with x − x* ≈ zq + z̄q̄.

With φ(θ) = q·exp(iωθ), and B and C the second and third derivatives of the right side:

    h20(θ) = Δ(2iω)⁻¹·B(φ, φ)·exp(2iωθ)        h11 = Δ(0)⁻¹·B(φ, φ̄)
    c1 = ½·p·[C(φ, φ, φ̄) + B(φ̄, h20) + 2·B(φ, h11)]

A delay that depends on the state enters B and C through the derivatives of φ in θ.

Where a sum of the states is conserved, Δ(0) is singular, but B is in its range. Then h11 is the limit
of Δ(λ)⁻¹·B(φ, φ̄) at λ = 0, which keeps to the level of that sum.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.compiled.derivatives import orders_needed
from ddesweep.kernels.compiled.linear import solve
from ddesweep.kernels.host.linearising import multilinear_forms
from ddesweep.kernels.host.roots.clusters import round_zero
from ddesweep.kernels.host.roots.lapack import log_derivative
from ddesweep.kernels.host.switching.family import Family, Sample
from ddesweep.kernels.host.switching.modes import (
    Mode,
    characteristic,
    mode_near,
    multiplicity_at,
    waves,
)
from ddesweep.kernels.model.system import System
from ddesweep.kernels.status import NormalForm

_RESONANT = 1e-9  # a root this close to 0 or 2iω, as a share of the slow scale, is there
_POINTS_AT_A_TIME = 4096


class Crossing(NamedTuple):
    """What is known of a root on the axis. Arrays end in [points]."""

    gradient: np.ndarray  # [free, points]
    multiplicity: np.ndarray  # 0 if iω is not a root after all
    c1: np.ndarray  # NaN unless `kind` is ok
    kind: np.ndarray  # a `NormalForm`


def describe(family: Family, sample: Sample, omega: np.ndarray) -> Crossing:
    """Checks that iω is a root at each point, and finds its motion and normal form."""
    if not len(omega):
        return Crossing(
            np.zeros((len(family.free), 0), complex),
            np.zeros(0, int),
            np.zeros(0, complex),
            np.zeros(0, int),
        )
    cuts = (slice(i, i + _POINTS_AT_A_TIME) for i in range(0, len(omega), _POINTS_AT_A_TIME))
    return joined([_describe(family, take(sample, cut), 1j * omega[cut]) for cut in cuts])


def _describe(family: Family, sample: Sample, root: np.ndarray) -> Crossing:
    system, mode = family.linearisation(sample), mode_near(family, sample, root)
    multiplicity = multiplicity_at(system, root)
    nearness = np.abs(log_derivative(system, np.stack([0 * root, 2 * root])))
    at_zero, at_double = ~(nearness * system.slow * _RESONANT < 1)
    c1 = _cubic_coefficient(family.system, sample, mode, root, 0 * root.real[None])
    lanes = np.flatnonzero(at_zero | (root == 0))
    lanes = lanes[family.forced[sample.lanes[lanes]] > 0] if len(lanes) else lanes
    if len(lanes):
        inside = round_zero(take(system, lanes))
        free = (inside.number - family.forced[sample.lanes[lanes]]) * inside.at_zero
        multiplicity[lanes] = np.where(root[lanes] == 0, free, multiplicity[lanes])
        c1[lanes] = _cubic_coefficient(
            family.system, *take((sample, mode, root), lanes), inside.circle
        )
        at_zero[lanes] = ~inside.at_zero | (free > 0) | np.isnan(c1[lanes])
    resonant = at_zero | at_double
    reasons = {
        NormalForm.REAL_CROSSING: root == 0,
        NormalForm.MULTIPLE_ROOT: multiplicity > 1,
        NormalForm.RESONANCE: resonant,
        NormalForm.NOT_SMOOTH: ~np.isfinite(c1)
        | family.system.on_switch(sample.state, sample.parameters, kinks=True),
    }
    kind = np.select(list(reasons.values()), list(reasons), NormalForm.OK)
    gradient = np.where(root == 0, mode.gradient.real, mode.gradient)
    return Crossing(
        gradient, multiplicity, np.where(kind == NormalForm.OK, c1, complex(np.nan, np.nan)), kind
    )


def _cubic_coefficient(
    system: System, sample: Sample, mode: Mode, root: np.ndarray, zero: np.ndarray
) -> np.ndarray:
    """`zero` [nodes, points] is λ = 0, or a circle round it. NaN if B leaves the range of Δ(0)."""

    def at_zero(side: np.ndarray) -> np.ndarray:
        values = np.stack([solve(characteristic(sample, point), side) for point in zero])
        mean = values.mean(axis=0).real
        pole = np.abs((values * (zero / np.abs(zero))[:, None]).mean(axis=0))
        size = np.abs(mean) + np.abs(mode.right) * np.nanmax(
            np.abs(mean / mode.right), axis=0, initial=0.0
        )
        return np.where(np.any(pole > 1e-6 * size, axis=0), np.nan, mean)

    def forms(
        first: np.ndarray, second: np.ndarray, third: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return multilinear_forms(system)(sample.state, sample.parameters, first, second, third)

    def bilinear(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """B on complex directions, from its values on their real and imaginary parts."""
        parts = [[(1, z.real), (1j, z.imag)][: 1 + np.iscomplexobj(z)] for z in (first, second)]
        return np.sum(
            [a * b * forms(u, v, v)[0] for (a, u), (b, v) in itertools.product(*parts)], axis=0
        )

    def moving(rate: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """[orders, 1 + m, n, points]: vector·exp(rate·θ) at the delays, and its derivatives in θ."""
        value = waves(sample, rate)[:, None] * vector
        return np.stack([rate**order * value for order in range(orders_needed(system))])

    eigenfunction = moving(root, mode.right)
    a, b = eigenfunction.real, eigenfunction.imag
    (aa, aaa) = forms(a, a, a)
    (ab, aab) = forms(a, b, a)
    (bb, bbb) = forms(b, b, b)
    (_, abb) = forms(a, b, b)
    h20 = moving(2 * root, solve(characteristic(sample, 2 * root), aa - bb + 2j * ab))
    h11 = moving(0 * root.real, at_zero(aa + bb))
    if len(zero) > 1:  # a total that holds a delayed pool passes at constant states alone
        h11 = h11 + 0 * (at_zero(aa) + at_zero(ab))
    cubic = (
        aaa
        + abb
        + 1j * (aab + bbb)
        + bilinear(eigenfunction.conj(), h20)
        + 2 * bilinear(eigenfunction, h11)
    )
    return 0.5 * (mode.left * cubic).sum(axis=0)
