"""The marks that the plots share, on matplotlib's axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from .input import Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

SHADE: dict[str, Any] = {"alpha": 0.22, "linewidth": 0}


class Canvas:
    """Axes to draw on. Those of the caller keep their own labels, ticks and legend."""

    def __init__(self, ax: Axes | None, purpose: str) -> None:
        self._purpose, self._own = purpose, ax is None
        if ax is None:
            ax = self._matplotlib(".pyplot").subplots(layout="constrained")[1]
        elif not isinstance(ax, self._matplotlib(".axes").Axes):
            raise KalmanError(f"ax must be one matplotlib Axes, but is {ax!r}")
        self.ax: Axes = ax
        self._before = ax.dataLim.get_points().copy()

    def _matplotlib(self, module: str) -> Any:
        return needed("matplotlib" + module, self._purpose)

    def _literal(self, label: object) -> str:
        """A label that matplotlib shows as it was written."""
        text = "" if label is None else str(label)
        if self._matplotlib("").rcParams["text.parse_math"]:
            text = text.replace("$", r"\$")
        # A legend leaves out what starts with an underscore, so a zero-width space goes first.
        return "\u200b" + text if text.startswith("_") else text

    def _once(self, label: str) -> str | None:
        return None if label in self.ax.get_legend_handles_labels()[1] else label

    def curve(self, x: Array, y: Array, label: str) -> ColorType:
        """A line, with a dot for each point that has no neighbour to be joined to."""
        lone = _lone(y)
        marks: Any = {"marker": "o", "markersize": 3, "markevery": lone} if lone.any() else {}
        return self.ax.plot(x, y, label=self._literal(label), zorder=3, **marks)[0].get_color()

    def band(self, x: Array, mean: Array, low: Array, high: Array, label: str) -> None:
        color, lone = self.curve(x, mean, label), _lone(mean)
        self.ax.fill_between(x, low, high, color=color, **SHADE)
        if lone.any():
            self.ax.vlines(
                x[lone], low[lone], high[lone], color=color, alpha=SHADE["alpha"], linewidth=5
            )

    def dots(self, x: Array, y: Array, label: str | None, color: str | None = None) -> None:
        size = 4 if len(y) < 500 else 2
        self.ax.plot(x, y, ".", markersize=size, label=self._literal(label), color=color)

    def cloud(self, x: Array, y: Array, color: ColorType) -> None:
        self.ax.scatter(
            x, y, 4, color=color, alpha=0.4, linewidths=0, label=self._once("particles")
        )

    def crosses(self, x: Array, y: Array) -> None:
        if len(y):
            self.ax.plot(x, y, "x", color="tab:red", markersize=5, label=self._once("rejected"))

    def readings(self, x: Array, y: Array, rejected: Array) -> None:
        self.dots(x[~rejected], y[~rejected], self._once("readings"), "0.4")
        self.crosses(x[rejected], y[rejected])

    def ellipse(self, centre: Array, shape: Array, color: ColorType) -> None:
        """The points p with `(p - centre)ᵀ shape⁻¹ (p - centre) ≤ 1`."""
        squares, axes = np.linalg.eigh(shape)
        height, width = 2 * np.sqrt(squares.clip(0))
        angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        patches, reach = self._matplotlib(".patches"), np.sqrt(np.diagonal(shape))
        self.ax.add_patch(patches.Ellipse(centre, width, height, angle=angle, color=color, **SHADE))
        self.ax.update_datalim([centre - reach, centre + reach])
        self.ax.autoscale_view()

    def scale(self, axis: int, values: Array) -> None:
        """Let only these values count towards an axis's limits, beside what was there before."""
        ends = np.concatenate([values, self._before[:, axis]])
        if len(ends := ends[np.isfinite(ends)]):
            limits = self.ax.dataLim.get_points().copy()
            limits[:, axis] = ends.min(), ends.max()
            self.ax.dataLim.set_points(limits)
            self.ax.autoscale_view()

    def finished(self, times: Times | None = None) -> Axes:
        if self._own and times is not None:
            self.ax.set_xlabel(self._literal(times.name))
            dates, axis = self._matplotlib(".dates"), self.ax.xaxis
            if isinstance(locator := axis.get_major_locator(), dates.DateLocator):
                axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))
            elif times.values.dtype.kind in "iu":
                axis.set_major_locator(
                    self._matplotlib(".ticker").MaxNLocator(
                        "auto", integer=True, steps=[1, 2, 5, 10]
                    )
                )
        if self._own and self.ax.get_legend_handles_labels()[0]:
            # Above the axes it hides no data, and needs no search for a free corner.
            self.ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        return self.ax


def _lone(y: Array) -> Array:
    present = np.pad(np.isfinite(y), 1)
    return np.asarray(present[1:-1] & ~present[:-2] & ~present[2:])
