"""The look that all figures share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from overlay.lab.results import Measurements

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
MARKERS = "os^Dv<"
_BAND = "band"

Scale = Literal["linear", "logy", "loglog"]


@dataclass(frozen=True)
class Sheet:
    """A figure, and the measurements that are drawn on it."""

    figure: "Figure"
    data: Measurements

    def panels(self, count: int) -> list["Axes"]:
        rows = (count + 1) // 2
        self.figure.set_size_inches(11, 3.9 * rows)
        return [self.figure.add_subplot(rows, 2, place + 1) for place in range(count)]

    def plot(
        self,
        axes: "Axes",
        quantity: str,
        series: str,
        colour: int,
        band: bool = False,
        **style: Any,
    ) -> None:
        """Draw the mean over seeds, and with `band` their range."""
        curve = self.data.curve(quantity, series)
        shown = np.where(curve.mean > 0, curve.mean, np.nan)
        style = {"marker": MARKERS[colour], "markersize": 4, "label": series, **style}
        axes.plot(curve.x, shown, color=COLOURS[colour], linewidth=1.2, **style)
        if band:
            shade: dict[str, Any] = {"color": COLOURS[colour], "alpha": 0.13, "lw": 0, "gid": _BAND}
            axes.fill_between(curve.x, curve.low, curve.high, **shade)

    def plot_all(self, axes: "Axes", quantity: str, **style: Any) -> None:
        for colour, series in enumerate(self.data.series(quantity)):
            self.plot(axes, quantity, series, colour, **style)


def plot_slope(axes: "Axes", gamma: float, largest: float) -> None:
    """Draw the slope of a ccdf with this degree exponent, as a guide for the eye."""
    k = np.array([10, largest])
    axes.plot(
        k, 0.6 * (k / 10) ** (1 - gamma), "k--", linewidth=1, label=f"slope for γ = {gamma:g}"
    )


def label(axes: "Axes", title: str, x: str, y: str, scale: Scale = "linear") -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set(xlabel=x, ylabel=y)
    if scale == "linear":
        axes.ticklabel_format(useOffset=False)
    else:
        axes.set(yscale="log", xscale="log" if scale == "loglog" else "linear")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if any(drawn.get_gid() == _BAND for drawn in axes.collections):
        axes.fill_between([], [], color="0.3", alpha=0.2, lw=0, label="range over seeds")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9)
