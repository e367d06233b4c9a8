"""Approximate roots of one linearisation, as eigenvalues of its Chebyshev discretisation."""

from functools import lru_cache

import numpy as np

_MIN_DEGREE = 10
# Over a delay this short, on the time scale of the roots sought, no history is needed.
_NEGLIGIBLE_PHASE = 1e-7
_BLURRED = 1e-9  # of the largest eigenvalue: rounding spoils those under this


def root_bound(matrices: np.ndarray, delays: np.ndarray, line: float) -> float:
    """A bound on |λ| for the roots right of `line`: the Perron root of Σ|Aₖ|·exp(−line·τₖ)."""
    weights = np.exp(np.minimum(-line * np.append(0.0, delays), 600.0))
    return float(np.abs(np.linalg.eigvals(np.tensordot(weights, np.abs(matrices), 1))).max())


def chain_length(matrices: np.ndarray, wanted: int) -> int:
    """About how many of the `wanted` roots lie on one chain. There is a chain for each rank of the delayed terms."""
    chains = (
        np.linalg.matrix_rank(matrices[1:].reshape(-1, matrices.shape[-1]))
        if len(matrices) > 1
        else 1
    )
    return min(wanted, -(-2 * wanted // max(1, int(chains))))


def approximate_roots(
    matrices: np.ndarray,
    delays: np.ndarray,
    radius: float,
    max_degree: int,
    shift: float = 0.0,
    neutral: np.ndarray | None = None,
) -> np.ndarray:
    """Roots with Im ≥ 0, rightmost first, from `matrices` [1 + m, n, n] and `delays` [m], and any `neutral` [m, n, n].

    They are good within `radius` of `shift`, if that takes no more than `max_degree`. A state's
    history is a polynomial over the longest delay at which it is read; other states have none.
    """
    size = matrices.shape[1]
    lags = np.append(0.0, delays)
    slopes = 0 * matrices if neutral is None else np.vstack([0 * matrices[:1], neutral])
    read = np.any((matrices != 0) | (slopes != 0), axis=1)  # [1 + m, n]
    decays = np.exp(np.minimum(-shift * lags, 600.0))[:, None, None]
    matrices, slopes = (matrices + shift * slopes) * decays, slopes * decays
    inertia = np.eye(size)
    spans = np.max(lags[:, None] * read, axis=0)
    spans[spans * radius < _NEGLIGIBLE_PHASE] = 0.0
    # exp(λθ) on an interval of length τ needs a degree somewhat above |λ|τ/2.
    wanted = np.minimum(_MIN_DEGREE + np.ceil(0.6 * radius * spans), max_degree)
    degrees = np.where(spans > 0, wanted, 0).astype(int)

    generator = np.zeros((size + degrees.sum(),) * 2)
    generator[:size, :size] = -shift * np.eye(size)
    for state, end in enumerate(size + np.cumsum(degrees)):
        if not degrees[state]:
            generator[:size, state] += matrices[:, :, state].sum(axis=0)
            inertia[:, state] -= slopes[:, :, state].sum(axis=0)
            continue
        nodes, weights, derivative = _chebyshev(int(degrees[state]))
        history = np.arange(end - degrees[state], end)
        columns = np.append(state, history)
        generator[np.ix_(history, columns)] = derivative[1:] / spans[state]
        for slot in np.flatnonzero(read[:, state]):
            basis = _lagrange(nodes, weights, -lags[slot] / spans[state])
            generator[:size, columns] += np.outer(matrices[slot, :, state], basis)
            if neutral is not None:
                rise = basis @ derivative / spans[state]
                generator[:size, columns] += np.outer(slopes[slot, :, state], rise)
    if neutral is not None:
        generator[:size] = np.linalg.lstsq(inertia, generator[:size], rcond=None)[0]

    values = _eigenvalues(generator)
    # Further out, an eigenvalue belongs to the polynomials and not to the equation, unless
    # it is so far right that the history hardly matters.
    scaled = values[:, None] * spans
    resolved = np.all((np.abs(scaled) <= 2.0 * degrees) | (scaled.real > 3), axis=1)
    values = values[resolved & (values.imag >= 0)] + shift
    return values[np.argsort(-values.real)]


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Beside very fast rates, the small ones come from the inverse, in which they are the largest."""
    values = np.linalg.eigvals(matrix).astype(complex)
    cut = _BLURRED * np.abs(values).max()
    if np.all((np.abs(values) >= cut) | (values == 0)):
        return values
    shift = 1e-6 * cut  # off a root at zero
    shifted = matrix - shift * np.eye(len(matrix))
    rows = np.abs(shifted).max(axis=1)
    try:
        small = shift + 1 / np.linalg.eigvals(np.linalg.inv(shifted / rows[:, None]) / rows)
    except np.linalg.LinAlgError:  # they were a multiple zero
        return values
    return np.append(values[np.abs(values) >= cut], small[np.abs(small) < cut])


@lru_cache(maxsize=16)
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes from 0 down to −1, their barycentric weights, and the differentiation matrix."""
    nodes = (np.cos(np.pi * np.arange(degree + 1) / degree) - 1) / 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    identity = np.eye(degree + 1)
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes + identity) - identity
    return nodes, weights, derivative - np.diag(derivative.sum(axis=1))


def _lagrange(nodes: np.ndarray, weights: np.ndarray, point: float) -> np.ndarray:
    """The Lagrange basis at `point`."""
    gaps = point - nodes
    if np.abs(gaps).min() < 1e-200:
        return (np.abs(gaps) < 1e-200).astype(float)
    return weights / gaps / np.sum(weights / gaps)
