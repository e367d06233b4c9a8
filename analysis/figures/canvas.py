"""What all figures share: panels, labels, and the marks for points with no answer."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ddesweep.analysis.reading import axes_of
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.status import Regime, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

BLUE, RED, INK, STABLE = "#2166ac", "#b2182b", "#1a1a1a", "#cfe3f2"

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi psi "
    "omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)
_STATUS_COLOURS = {
    Status.PENDING: "#d9d9d9",
    Status.NO_EQUILIBRIUM: "#737373",
    Status.NO_CYCLE: "#969696",
}
_FAILED_COLOUR = "#ffd400"


class _Matplotlib:
    """Loads a part of matplotlib on first use: a summary needs none, and would wait half a second."""

    def __getattr__(self, name: str) -> Any:
        import matplotlib.figure  # with it come all the parts that are used here

        return getattr(matplotlib, name)


mpl = _Matplotlib()


def swatch(colour: Any, label: str) -> Any:
    """A legend's entry for an area."""
    return mpl.patches.Patch(color=colour, label=label)


def quoted(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def symbol(name: str) -> str:
    """A name as a paper would set it: tau1 as τ₁."""
    match = re.fullmatch(
        r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]{1,3}))?", name.removesuffix("_axis")
    )
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK.split()):
        return quoted(name)
    letter = match[1] if len(match[1]) == 1 else "\\" + match[1]
    subscript = match[2] or match[3]
    return f"${letter}_{{{subscript}}}$" if subscript else f"${letter}$"


def held_values(dataset: xr.Dataset) -> str:
    """The axes that a slice has fixed, as 'f = 1.2, E = 1'."""
    held = [
        axis for axis in dataset.attrs["axes"] if axis in dataset.coords and not dataset[axis].ndim
    ]
    return ", ".join(f"{symbol(axis)} = {float(dataset[axis]):.5g}" for axis in held)


def model_name(dataset: xr.Dataset) -> str:
    """The model's name, for a title."""
    return quoted(dataset.attrs["model"].get("name", "model"))


def regime_name(code: int) -> str:
    """A regime, for a title or a legend."""
    return Regime(code).name.lower().replace("_", "-")


def label_axis(ax: Axes, which: str, dataset: xr.Dataset, name: str) -> None:
    """Names the 'x' or 'y' axis, and makes it logarithmic if the values are spaced so."""
    values = dataset[name].values
    ax.set(**{f"{which}label": symbol(name)})
    if len(values) > 2 and values.min() > 0 and values.max() > 5 * values.min():
        ratios = np.diff(np.log(values))
        if np.allclose(ratios, ratios.mean(), rtol=0.6 if len(values) > 100 else 1e-6):
            ax.set(**{f"{which}scale": "log"})
    if values.min() < values.max():
        ax.set(**{f"{which}lim": (values.min(), values.max())})


def shade(ax: Axes, dataset: xr.Dataset, values: np.ndarray, **style: Any) -> Any:
    """Colours the cells of a plane by `values`, indexed as the dataset is."""
    x, y = axes_of(dataset)
    mesh = ax.pcolormesh(
        dataset[x].values, dataset[y].values, values.T, shading="nearest", rasterized=True, **style
    )
    label_axis(ax, "x", dataset, x)
    label_axis(ax, "y", dataset, y)
    return mesh


def mark_unanswered(ax: Axes, dataset: xr.Dataset) -> list[Any]:
    """Covers the points of a line or plane whose status is not ok. Returns their legend entries."""
    status, axes = dataset["status"].values, axes_of(dataset)
    handles = []
    for code in np.unique(status[status != Status.OK]):
        colour, where = _STATUS_COLOURS.get(code, _FAILED_COLOUR), status == code
        if len(axes) == 1:
            ax.vlines(
                dataset[axes[0]].values[where],
                0,
                0.04,
                colour,
                lw=2,
                transform=ax.get_xaxis_transform(),
            )
        else:
            shade(
                ax,
                dataset,
                np.where(where, 1.0, np.nan),
                cmap=mpl.colors.ListedColormap([colour]),
                zorder=1.5,
            )
            if where.mean() < 1e-3:  # a lone cell may be smaller than a pixel
                x, y = (
                    dataset[axis].values[i] for axis, i in zip(axes, np.nonzero(where), strict=True)
                )
                ax.scatter(x, y, s=12, c=colour, edgecolors=INK, linewidths=0.4, zorder=4)
        handles.append(swatch(colour, Status(code).name.lower().replace("_", " ")))
    return handles


def hopf_kinds(dataset: xr.Dataset) -> list[tuple[str, str, np.ndarray]]:
    """A label, a colour and a mask for each kind of crossing that occurs."""
    l1, omega = dataset["l1"].values, dataset["omega"].values
    kinds = [
        ("supercritical", BLUE, l1 < 0),
        ("subcritical", RED, l1 > 0),
        ("real root", INK, omega == 0),
        ("no normal form", "#7b3294", (omega > 0) & ~(np.abs(l1) > 0)),
    ]
    return [kind for kind in kinds if kind[2].any()]


class Canvas:
    """A whole figure to fill, or one set of axes that the caller gave."""

    def __init__(self, figure: Any, given: Axes | None = None) -> None:
        self.figure, self.given = figure, given

    def panels(
        self, count: int, size: tuple[float, float] = (6.6, 4.6), columns: int | None = None
    ) -> list[Axes]:
        """Axes for `count` panels. `size` is that of the figure if there is just one."""
        if self.given is not None:
            if count > 1:
                raise InputError(
                    f"this figure has {count} panels, and 'ax' is one. Pick a slice, or leave 'ax' out."
                )
            return [self.given]
        columns = columns or {4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
        rows, shrink = math.ceil(count / columns), 0.68 if count > 1 else 1.0
        self.figure.set_size_inches(
            size[0] * max(1, shrink * columns), size[1] * max(1, shrink * rows)
        )
        return [self.figure.add_subplot(rows, columns, number + 1) for number in range(count)]

    def finish(self, axes: list[Axes], parts: list[xr.Dataset], handles: list[Any]) -> Any:
        """Adds titles and one legend. Returns the axes as `plot` does."""
        name = model_name(parts[0])
        if len(parts) == 1:
            axes[0].set_title(
                ", ".join(filter(None, [name, held_values(parts[0])])), fontsize="medium"
            )
        else:
            self.figure.suptitle(name)
            for ax, part in zip(axes, parts, strict=False):
                ax.set_title(held_values(part), fontsize="medium")
        distinct = list({handle.get_label(): handle for handle in handles}.values())
        if distinct and self.given is not None:
            self.given.legend(handles=distinct, fontsize="small")
        elif distinct:
            self.figure.legend(
                handles=distinct,
                loc="outside lower center",
                ncols=min(len(distinct), 4),
                frameon=False,
                fontsize="small",
            )
        return axes[0] if len(axes) == 1 else np.array(axes, object)
