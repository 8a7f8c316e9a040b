"""The marks that the plots share, on matplotlib's axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from .input import Times


class Canvas:
    """Axes to draw on. Those of the caller keep their own labels, ticks and legend."""

    def __init__(self, ax: Any, purpose: str) -> None:
        self._purpose, self._own = purpose, ax is None
        if self._own:
            ax = self._matplotlib(".pyplot").subplots(layout="constrained")[1]
        elif not isinstance(ax, self._matplotlib(".axes").Axes):
            raise KalmanError(f"ax must be one matplotlib Axes, but is {ax!r}")
        self.ax = ax

    def _matplotlib(self, module: str) -> Any:
        return needed("matplotlib" + module, self._purpose)

    def _literal(self, label: Any) -> str | None:
        """A label that matplotlib shows as it was written."""
        if label is None:
            return None
        text = str(label)
        if self._matplotlib("").rcParams["text.parse_math"]:
            text = text.replace("$", r"\$")
        # A legend leaves out what starts with an underscore, so a zero-width space goes first.
        return "\u200b" + text if text.startswith("_") else text

    def _once(self, label: str) -> str | None:
        return None if label in self.ax.get_legend_handles_labels()[1] else label

    def curve(self, x: Any, y: Any, label: str) -> Any:
        """A line, with a dot for each point that has no neighbour to be joined to."""
        present = np.pad(np.isfinite(y), 1)
        lone = present[1:-1] & ~present[:-2] & ~present[2:]
        marks = {"marker": "o", "markersize": 3, "markevery": lone} if lone.any() else {}
        return self.ax.plot(x, y, label=self._literal(label), zorder=3, **marks)[0]

    def dots(self, x: Any, y: Any, label: str | None, **style: Any) -> None:
        size = 4 if len(y) < 500 else 2
        self.ax.plot(x, y, ".", markersize=size, label=self._literal(label), **style)

    def crosses(self, x: Any, y: Any) -> None:
        if len(y):
            self.ax.plot(x, y, "x", color="tab:red", markersize=5, label=self._once("rejected"))

    def readings(self, x: Any, y: Any, rejected: Any) -> None:
        self.dots(x[~rejected], y[~rejected], self._once("readings"), color="0.4")
        self.crosses(x[rejected], y[rejected])

    def ellipse(self, centre: Any, shape: Any, **style: Any) -> None:
        """The points p with `(p - centre)ᵀ shape⁻¹ (p - centre) ≤ 1`."""
        squares, axes = np.linalg.eigh(shape)
        height, width = 2 * np.sqrt(squares.clip(0))
        angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        patches, reach = self._matplotlib(".patches"), np.sqrt(np.diagonal(shape))
        self.ax.add_patch(patches.Ellipse(centre, width, height, angle=angle, **style))
        self.ax.update_datalim([centre - reach, centre + reach])
        self.ax.autoscale_view()

    def finished(self, times: Times | None = None) -> Any:
        if self._own and times is not None:
            self.ax.set_xlabel(self._literal(times.name))
            dates, axis = self._matplotlib(".dates"), self.ax.xaxis
            locator = axis.get_major_locator()
            if isinstance(locator, dates.DateLocator):
                axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))
        if self._own and self.ax.get_legend_handles_labels()[0]:
            # Above the axes it hides no data, and needs no search for a free corner.
            self.ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        return self.ax
