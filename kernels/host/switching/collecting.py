"""Adds traced curves to those in hand: each stretch once, on the right branch, and with no gaps."""

import numpy as np

from ddesweep.kernels.batching.lanes import joined, take
from ddesweep.kernels.host.switching.audit import Audit
from ddesweep.kernels.host.switching.plane import Path
from ddesweep.kernels.host.switching.seeds import seeds_beyond
from ddesweep.kernels.host.switching.tracing import filled_in, lies_on, trace

LONGEST_CHORD = 2.5  # spacings
_ROUNDS = 6


def collect(audit: Audit, paths: list[Path], seeds: Path, spacing: float) -> None:
    """Adds to `paths` the curves through `seeds`, and whatever goes on past their ends."""
    for _ in range(_ROUNDS):
        seeds = take(seeds, ~_known(seeds, paths))
        seeds, added = take(seeds, on_branch(audit, seeds)), []
        for i, path in enumerate(trace(audit.plane, seeds) if len(seeds.root) else []):
            if len(path.root) > 1 and not _known(take(seeds, [i]), paths)[0]:
                path = filled_in(audit.plane, path, spacing)
                new = np.flatnonzero(_wanted(audit, path, spacing) & ~_known(path, paths))
                for piece in _unbroken(take(path, new), spacing):
                    added.append(piece)
                    paths.append(_welded(piece, paths, spacing))
        beyond = seeds_beyond(audit.plane, added, spacing)
        if not beyond:
            return
        seeds = joined(beyond)


def _known(points: Path, paths: list[Path]) -> np.ndarray:
    known = np.zeros(len(points.root), bool)
    for path in paths:
        known |= lies_on(points, path)
    return known


def _wanted(audit: Audit, path: Path, spacing: float) -> np.ndarray:
    """[points]: those on the branch. Where it jumps or ends short of a fold, a Hopf curve goes on."""
    wanted = on_branch(audit, path)
    if not audit.has_folds or wanted.all() or not path.root.all():
        return wanted
    # The Jacobian's determinant changes sign at a fold, past which the curve is another branch's.
    jacobians = audit.plane.at(path.place, path.state).matrices.sum(axis=0)
    signs = np.linalg.slogdet(np.moveaxis(np.nan_to_num(jacobians), -1, 0))[0]
    stretch = np.cumsum(np.diff(signs, prepend=0) != 0)
    # Right beside a fold the route from the anchor gives up, though the sheet is the same.
    run = np.cumsum(wanted)
    lengths = np.bincount(run[1:], np.hypot(*np.diff(path.place)) * ~wanted[1:], run[-1] + 1)
    return wanted | (np.isin(stretch, stretch[wanted]) & (lengths[run] > spacing))


def on_branch(audit: Audit, path: Path) -> np.ndarray:
    """[points]: false where continuation has reached another branch of equilibria."""
    if audit.plane.family.slopes is not None or not len(path.root):
        return np.ones(len(path.root), bool)
    state = audit.plane.at(path.place).state
    typical = np.nanmedian(np.abs(audit.sample.state), axis=1, keepdims=True)
    # At a pole, rounding decides the size and the sign.
    infinite = np.minimum(np.abs(state), np.abs(path.state)) > 1e6 * typical
    # Under an offset, the sheets are told apart by how much the state varies over the plane.
    middle = np.nanmedian(audit.sample.state, axis=1, keepdims=True)
    variation = np.nanmax(np.abs(audit.sample.state - middle), axis=1, keepdims=True)
    size, gap = np.abs(state) + typical, np.abs(state - path.state)
    same = gap <= np.clip(1e-3 * (np.abs(state - middle) + variation), 1e-9 * size, 1e-5 * size)
    return np.all(same, axis=0) | np.any(infinite & (typical > 0), axis=0)


def _unbroken(path: Path, spacing: float) -> list[Path]:
    """`path` in pieces, cut wherever points are missing, so that no chord passes for a curve."""
    cuts = np.flatnonzero(np.hypot(*np.diff(path.place)) > LONGEST_CHORD * spacing) + 1
    pieces = np.split(np.arange(len(path.root)), cuts)
    return [take(path, piece) for piece in pieces if len(piece) > 1]


def _welded(piece: Path, paths: list[Path], spacing: float) -> Path:
    """`piece` joined to the curves that run straight on from its ends. Those leave `paths`."""
    for _ in range(2):
        for i, other in enumerate(paths):
            ways = [way for way in (other, _reversed(other)) if _runs_into(piece, way, spacing)]
            if ways:
                piece = joined([piece, ways[0]])
                del paths[i]
                break
        piece = _reversed(piece)
    return piece


def _reversed(path: Path) -> Path:
    return take(path, slice(None, None, -1))


def _runs_into(first: Path, second: Path, spacing: float) -> bool:
    joint = joined([take(first, slice(-2, None)), take(second, slice(2))])
    chords, omega = np.diff(joint.place), joint.root.imag
    lengths = np.hypot(*chords)
    headings = chords / lengths
    return bool(
        lengths[1] < LONGEST_CHORD * spacing
        and np.all(headings[:, 1] @ headings > 0.9)
        and abs(omega[2] - omega[1]) <= 0.05 * min(omega[1:3])
    )
