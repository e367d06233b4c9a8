"""The regions into which switching curves cut their plane."""

import itertools

import numpy as np
import xarray as xr

from ddesweep.analysis.reading import require_task

_GRID_ENDS = 1.37e-4, 1 - 1e-4  # the outer nodes of `chart`, as shares of the ranges


def plane_names(dataset: xr.Dataset) -> list[str]:
    """The variables that hold the two parameters of a `curves` result."""
    return [
        f"{name}_axis" if f"{name}_axis" in dataset else name
        for name in dataset.attrs["config"]["curves"]["plane"]
    ]


def fold_points(dataset: xr.Dataset) -> xr.DataArray:
    """`is_fold`, also in a store that was begun without that variable."""
    first = next(iter(dataset.attrs["config"]["curves"]["plane"]))
    return (dataset["omega"] == 0) & dataset[f"dlambda_d{first}"].isnull()


def counts_from_curves(point: xr.Dataset, size: int) -> xr.DataArray:
    """`n_unstable` on `size` × `size` cells of one plane; -1 where there is no equilibrium.

    A cell's count follows from the curves that cross its column, or else its row. If none does, it is
    the count at the nearest node of the grid that the curves were checked on. No cell has a count
    that the nodes in its region contradict. In a plane with folds a column
    may lie on several sheets, so there each count follows from a node beside the cell.
    """
    require_task(point, "curves")
    names, ranges = plane_names(point), point.attrs["config"]["curves"]["plane"]
    centres = [low + (high - low) * (np.arange(size) + 0.5) / size for low, high in ranges.values()]
    places = [point[name].values for name in names]
    gradients = [point[f"dlambda_d{name}"].values.real for name in ranges]
    nodes = np.rint((np.arange(size) + 0.5) / size * (point.sizes["row"] - 1)).astype(int)
    coarse = point["chart"].values[np.ix_(nodes, nodes)]
    counts = coarse.copy()
    low, width = np.array([(low, high - low) for low, high in ranges.values()]).T[..., None]
    if not fold_points(point).any():
        _fill_columns(counts.T, point, centres[::-1], places[::-1], gradients[::-1])
        _fill_columns(counts, point, centres, places, gradients)
        counts[coarse < 0] = -1
        _keep_to_nodes(counts, point, (places - low) / width)
    elif "other_sheet" in point:
        _fill_from_nodes(counts, point, (places - low) / width, gradients * width)
    return xr.DataArray(counts, dict(zip(names, centres, strict=True)), names, "n_unstable")


def _keep_to_nodes(counts: np.ndarray, point: xr.Dataset, places: np.ndarray) -> None:
    """In each region between the curves, replace any count that none of its checked nodes has."""
    from scipy.ndimage import label

    size, curve, chart = len(counts), point["curve"].values, point["chart"].values
    first = np.flatnonzero((curve[:-1] == curve[1:]) & (curve[1:] >= 0))
    chords = places[:, first + 1] - places[:, first]
    # Dots half a cell apart make a wall with no gap.
    shares = np.linspace(0, 1, 2 + int(2 * size * np.abs(chords).max(initial=0)))
    dots = (places[:, first, None] + chords[..., None] * shares).reshape(2, -1)
    is_open = counts >= 0
    is_open[tuple((dots * size).astype(int).clip(0, size - 1))] = False
    regions, total = label(is_open)
    cells = (np.linspace(*_GRID_ENDS, len(chart)) * size).astype(int)
    owners = regions[np.ix_(cells, cells)]
    is_witness = (owners > 0) & (chart >= 0)
    base = max(counts.max(), chart.max(), 0) + 1
    seen, votes = np.unique((owners * base + chart)[is_witness], return_counts=True)
    commonest = np.full(total + 1, -1)
    for region, count in zip(*np.divmod(seen[np.argsort(votes)], base), strict=True):
        commonest[region] = count
    is_wrong = (commonest[regions] >= 0) & ~np.isin(regions * base + counts, seen)
    counts[is_wrong] = commonest[regions[is_wrong]]


def _fill_from_nodes(
    counts: np.ndarray, point: xr.Dataset, places: np.ndarray, gradients: np.ndarray
) -> None:
    """In the unit square. A cell is reached from the nearest node that no fold cuts it off from.

    It has that node's count, or else the count behind the last chord on the way.
    """
    curve, chart, elsewhere = (point[name].values for name in ("curve", "chart", "other_sheet"))
    first = np.flatnonzero((curve[:-1] == curve[1:]) & (curve[1:] >= 0))
    first = first[~(elsewhere[first] & elsewhere[first + 1])]
    # As complex numbers, Im(conj(a)·b) is the cross product.
    places, gradients = places[0] + 1j * places[1], gradients[0] + 1j * gradients[1]
    starts, chords = places[first], places[first + 1] - places[first]
    is_fold, others = fold_points(point).values[first], point["n_unstable"].values[first]
    roots = point["multiplicity"].values[first] * np.where(point["omega"].values[first] > 0, 2, 1)
    rising_left = (chords.conj() * gradients[first]).imag > 0
    ticks, centres = (
        np.linspace(*_GRID_ENDS, len(chart)),
        (np.arange(len(counts)) + 0.5) / len(counts),
    )
    boxes = np.searchsorted(ticks[1:-1], centres)
    reach = 0.71 / (len(chart) - 1) + np.abs(chords)
    for i, j in itertools.product(np.unique(boxes), repeat=2):
        near = np.flatnonzero(
            np.abs(starts - complex(ticks[i : i + 2].mean(), ticks[j : j + 2].mean())) < reach
        )
        if not len(near):
            continue
        # Arrays are [nodes, cells, chords].
        nodes = (ticks[i : i + 2, None] + 1j * ticks[j : j + 2]).reshape(4, 1, 1)
        cells = centres[boxes == i, None] + 1j * centres[boxes == j]
        ways, gaps = cells.reshape(-1, 1) - nodes, starts[near] - nodes
        skew = (chords[near].conj() * ways).imag
        with np.errstate(all="ignore"):
            way, along = ((step.conj() * gaps).imag / skew for step in (chords[near], ways))
        crossed = (way >= 0) & (way <= 1) & (along >= 0) & (along < 1)
        last = np.where(crossed & ~is_fold[near], way, -1).argmax(axis=2, keepdims=True)
        behind = others[near] + roots[near] * ((skew > 0) == rising_left[near])
        own = chart[i : i + 2, j : j + 2].reshape(4, 1)
        switched = (crossed & ~is_fold[near]).any(axis=2) & (own >= 0)
        options = np.where(switched, np.take_along_axis(behind, last, 2)[..., 0], own)
        cut_off = (crossed & is_fold[near]).any(axis=2)
        if own.min() < 0:  # or else the fold is another sheet's
            options[cut_off] = -1
        best = (np.abs(ways[..., 0]) + 2 * cut_off).argmin(axis=0)
        counts[np.ix_(boxes == i, boxes == j)] = np.choose(best, options).reshape(cells.shape)


def _fill_columns(
    counts: np.ndarray,
    point: xr.Dataset,
    centres: list[np.ndarray],
    places: list[np.ndarray],
    gradients: list[np.ndarray],
) -> None:
    (x, y), curve = places, point["curve"].values
    first = np.flatnonzero((curve[:-1] == curve[1:]) & (curve[1:] >= 0))
    run, rise = x[first + 1] - x[first], y[first + 1] - y[first]
    # The gradient is normal to the chord only where both sides of the plane have one length.
    aspect = (np.ptp(centres[0]) / np.ptp(centres[1])) ** 2
    roots = point["multiplicity"].values * np.where(point["omega"].values > 0, 2, 1)

    def sides(at: np.ndarray) -> np.ndarray:
        """[2, chords]: the counts below and above each chord, as its points `at` have them."""
        upward = run * (run * gradients[1][at] - aspect * rise * gradients[0][at])
        others = point["n_unstable"].values[at]
        return np.where(others < 0, -1, others + roots[at] * np.stack([upward < 0, upward > 0]))

    # The ends of a chord disagree where it passes a special point, and then it tells nothing.
    beside = np.where(sides(first) == sides(first + 1), sides(first), -1)
    for column, level in enumerate(centres[0]):
        cut = np.flatnonzero((x[first] > level) != (x[first + 1] > level))
        heights = y[first[cut]] + (level - x[first[cut]]) * rise[cut] / run[cut]
        below, above = beside[:, cut[np.argsort(heights)]]
        gaps = np.searchsorted(np.sort(heights), centres[1])
        floor, ceiling = np.append(-1, above)[gaps], np.append(below, -1)[gaps]
        is_told = (floor == ceiling) | (np.minimum(floor, ceiling) < 0)
        told = np.where(is_told, np.maximum(floor, ceiling), -1)
        counts[column] = np.where(told >= 0, told, counts[column])
