"""The report's plot of how a run went, against time or depth."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

#: The provenance's series, and their titles.
SERIES = {"residual": "Residual over the noise", "brightness": "Brightness, in counts", "modulation": "Modulation"}
_AXES = ("position", "time point", "channel", "plane")


def _against_depth(record: dict[str, Any]) -> Figure | None:
    """Of one volume, whose planes have no residual or modulation of their own."""
    if not any("volume" in each for each in record["channels"]):
        return None
    axes = (figure := Figure((6, 2.6), layout="constrained")).subplots()
    for index, channel in enumerate(record["channels"]):
        axes.plot(channel["volume"]["plane_brightness"], ".-", label=f"channel {index}")
    axes.set(xlabel="plane", title="Brightness, before it was evened out", ylim=(0, None))
    axes.legend()
    return figure


def figure(record: dict[str, Any]) -> Figure | None:
    """None if each channel has one plane."""
    planes = np.array((course := record.get("course", {})).get("planes", [[0] * 4]))
    along = next((axis for axis in (1, 3, 0) if planes[:, axis].any()), None)
    if along is None:
        return _against_depth(record)
    lines, warned = defaultdict(list), {tuple(plane) for each in record["warnings"] for plane in each["planes"]}
    for index, plane in enumerate(planes.tolist()):
        lines[plane[2], *plane[:along], *plane[along + 1 :]].append(index)
    shown = {name: title for name, title in SERIES.items() if any(each is not None for each in course[name])}
    drawn = Figure((8, 1.9 * len(shown) + 0.4), layout="constrained")
    is_warned = np.array([tuple(each) in warned for each in planes.tolist()])
    for axes, (name, title) in zip(
        drawn.subplots(len(shown), sharex=True, squeeze=False).flat, shown.items(), strict=True
    ):
        values, named = np.array(course[name], float), set()
        for (channel, *_), own in lines.items():
            label = None if channel in named else f"channel {channel}"
            axes.plot(planes[own, along], values[own], ".-", color=f"C{channel % 10}", label=label)
            named.add(channel)
        axes.plot(planes[is_warned, along], values[is_warned], "o", color="red", fillstyle="none", label="warned of")
        axes.set(title=title, ylim=(0, 1.15 * np.nanmax(values) + 1e-9))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawn.axes[-1].set_xlabel(_AXES[along])
    drawn.axes[0].legend(fontsize=8, ncols=4)
    return drawn
