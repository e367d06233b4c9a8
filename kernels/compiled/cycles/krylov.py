"""Arnoldi's method in every lane, and the eigenvalues of its small matrix with no eigensolver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ddesweep.kernels.batching.loops import kept, kept_sum, row_of, select, with_row
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.shapes import Array, Float, Reals

_TINY = 1e-150
_STRANDS = 16
_ROOT_STEPS = 80
_SETTLED = 1e-7  # a root's step, after which its error is about the square or less

Hessenberg = Float[Array, "m m+1 lanes"]  # by columns


def arnoldi(
    apply: Callable[[Array], Array], start: Array, steps: int
) -> tuple[Array, Hessenberg, Reals]:
    """An orthonormal basis [m + 1, length, lanes] from `start`, the map in that basis, and the start's norm."""

    length = len(start)
    spare = ((0, -length % _STRANDS), (0, 0))

    def products(vectors: Array, vector: Array) -> Array:
        """XLA runs one long sum a number at a time, and two short ones as vectors."""
        strands = zip(jnp.split(vectors, _STRANDS, 1), jnp.split(vector, _STRANDS), strict=True)
        return kept(kept_sum(a * b for a, b in strands).sum(axis=1))

    def normalised(vector: Array) -> tuple[Array, Reals]:
        norm = jnp.sqrt(products(vector[None], vector)[0])
        return vector * kept(1 / (norm + _TINY)), norm

    def step(basis: Array, number: Array) -> tuple[Array, Array]:
        vector, column = kept(jnp.pad(apply(row_of(basis, number)[:length]), spare)), jnp.zeros(())
        for _ in range(2):  # once would let converged eigenvalues come back as copies
            shares = products(basis, vector)
            vector, column = kept(vector - (basis * shares[:, None]).sum(axis=0)), column + shares
        vector, norm = normalised(vector)
        # Once the space is exhausted, what is left is rounding and not at right angles to it.
        vector = kept(jnp.where(kept(norm > jnp.abs(shares).max(axis=0)), vector, 0.0))
        column = jnp.where((np.arange(steps + 1) == number + 1)[:, None], norm + _TINY, column)
        return with_row(basis, number + 1, vector), column

    first, norm = normalised(jnp.pad(start, spare))
    basis = jnp.zeros((steps + 1, *first.shape)).at[0].set(first)
    basis, columns = jax.lax.scan(step, basis, np.arange(steps))
    return basis[:, :length], columns, norm


def nearly_null(columns: Hessenberg, shifts: Split) -> tuple[Split, Split]:
    """For each of `shifts` [k, lanes], a unit y [m, k, lanes] with (H − shift)·y zero but in its first row, and that row.

    At an eigenvalue y is the eigenvector. Elsewhere it solves the system, up to a factor.
    """
    steps = len(columns)
    places, rows = np.arange(steps)[:, None, None], columns.swapaxes(0, 1)

    def row_times(number: Array, vector: Split) -> Split:
        own = Split(*(part[number] for part in vector)).times(shifts)
        sums = ((rows[number][:, None] * part).sum(axis=0) for part in vector)
        return Split(*(total - part for total, part in zip(sums, own, strict=True)))

    def step(done: Array, vector: Split) -> Split:
        number = steps - 1 - done
        rest, below = kept(row_times(number, vector)), rows[number, number - 1]
        factor = 1 / jnp.sqrt(rest.squared_size() + below * below)
        return Split(
            *(
                factor * jnp.where(places == number - 1, -new, below * old)
                for new, old in zip(rest, vector, strict=True)
            )
        )

    zero = jnp.zeros((steps, *shifts.real.shape))
    vector = jax.lax.fori_loop(0, steps - 1, step, Split(zero.at[-1].set(1.0), zero))
    return vector, row_times(0, vector)


def characteristic(columns: Hessenberg) -> Float[Array, "m+1 lanes"]:
    """The coefficients of det(z − H), from that of zᵐ down, by expanding along each last column."""
    steps, lanes = len(columns), columns.shape[-1]
    places = np.arange(steps + 1)[:, None]

    def step(carry: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        (minors, products), column = carry, columns[number]
        weights = kept(column * products)
        raised = jnp.concatenate([jnp.zeros((1, lanes)), minors[number, :-1]])
        latest = kept(raised - (minors * weights[:, None]).sum(axis=0))
        products = jnp.where(places == number + 1, 1.0, products * column[number + 1])
        return (minors.at[number + 1].set(latest), products), None

    first = (places == 0) + jnp.zeros(lanes)
    minors = jnp.zeros((steps + 1, *first.shape)).at[0].set(first)
    return jax.lax.scan(step, (minors, first), np.arange(steps))[0][0][-1, ::-1]


def newton_quotient(coefficients: Float[Array, "m+1 lanes"], at: Split) -> tuple[Split, Array]:
    """p/p′ and 1/|p′| at `at` [k, lanes], for the polynomial p whose first coefficient is 1."""
    turn, is_real = np.array([-1.0, 1.0])[:, None, None] * at.imag, np.eye(2)[0, :, None, None]

    def step(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = (part * at.real + part[::-1] * turn for part in pair)
        return kept((value + is_real * coefficient, slope + pair[0])), None

    start = is_real + 0 * turn, 0 * turn
    value, slope = jax.lax.scan(step, start, coefficients[1:], unroll=2)[0]
    size = kept(1 / (jnp.abs(slope).sum(axis=0) + 1e-300))
    slope = Split(*slope).scaled(size).plus(Split(_TINY, 0.0))
    return kept(Split(*value).scaled(size).over(slope)), 1.5 * size


def roots(coefficients: Float[Array, "m+1 lanes"]) -> Split:
    """[m, lanes], by Aberth's method, from circles whose radii are the slopes of the Newton polygon."""
    count, lanes = len(coefficients) - 1, coefficients.shape[1]
    logs, places = kept(jnp.log(jnp.abs(coefficients) + 1e-300)), np.arange(count + 1)[:, None]

    def climb(height: Array, number: Array) -> tuple[Array, Array]:
        slopes = (logs - height) * (1 / jnp.maximum(places - number, 1))
        steepest = jnp.where(places > number, slopes, -np.inf).max(axis=0)
        return height + steepest, steepest

    radii = jnp.exp(jax.lax.scan(climb, logs[0], np.arange(count))[1].clip(-25))
    angles = 0.7 + 2.4 * places[:-1]

    def step(carry: tuple[Array, Split, Array]) -> tuple[Array, Split, Array]:
        number, now, going = carry
        newton = newton_quotient(coefficients, now)[0]
        apart = Split(*(part - part[:, None] for part in now))
        weights = kept(1 / (apart.squared_size() + _TINY))
        pull = kept(Split((apart.real * weights).sum(axis=0), -(apart.imag * weights).sum(axis=0)))
        move = kept(newton.over(newton.times(pull).scaled(-1.0).plus(Split(1.0, 0.0))))
        moving = move.squared_size() > _SETTLED**2 * jnp.maximum(now.squared_size(), 1.0)
        # A lane that has settled keeps its bits, whichever lanes it shares the batch with.
        return (
            number + 1,
            select(going, now.plus(move.scaled(-1.0)), now),
            going & moving.any(axis=0),
        )

    start = 0, Split(radii * np.cos(angles), radii * np.sin(angles)), jnp.ones(lanes, bool)
    _, found, going = jax.lax.while_loop(
        lambda carry: (carry[0] < _ROOT_STEPS) & carry[2].any(), step, start
    )
    return select(going, Split(np.nan, np.nan), found)
