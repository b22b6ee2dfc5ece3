"""The report's view of a volume from the side."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..arrays import on_host
from ..result import Volume
from . import figures

#: In PSF widths: the side of the part that is shown, and the thickness of a side view.
SIDE, THICKNESS = 40, 1.0
#: The axial width is that of the middling one of so many bright places.
PLACES = 15


def half_width(profile: np.ndarray) -> float:
    """Of the peak, in samples, at half its height. NaN if it does not fall so far on both sides."""
    top, half = int(profile.argmax()), profile.max() / 2
    sides = []
    for side in (profile[top:], profile[top::-1]):
        if not (side < half).any():
            return np.nan
        end = int((side < half).argmax())
        sides.append(end - (half - side[end]) / (side[end - 1] - side[end]))
    return float(sum(sides))


def shown_part(volume: Volume) -> dict[str, np.ndarray]:
    side = round(SIDE * volume.optics.resolution_nm / volume.pixel_size_nm)
    place = (slice(None), *figures.busiest(on_host(volume.image[len(volume.image) // 2]), side))
    return {"Widefield": on_host(volume.widefield[place]), "Result": on_host(volume.image[place])}


def axial_widths(volume: Volume, images: dict[str, np.ndarray]) -> dict[str, float]:
    """In nanometres, of the result's brightest structures, above the haze. They include the structures' own depth."""
    left, reach, found = images["Result"].max(0), round(1.5 * volume.optics.resolution_nm / volume.pixel_size_nm), []
    for _ in range(PLACES):
        y, x = np.unravel_index(left.argmax(), left.shape)
        left[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach] = 0
        found.append([half_width(each[:, y, x] - each[:, y, x].min()) for each in images.values()])
    whole = np.array(found)[np.isfinite(found).all(1)]
    return dict(zip(images, (np.median(whole, 0) * volume.z_step_nm).tolist(), strict=True)) if len(whole) else {}


def views(volume: Volume, images: dict[str, np.ndarray]) -> Figure:
    """From above, and two slabs through the brightest place, in true proportions."""
    depth, height, width = images["Result"].shape
    _, y, x = np.unravel_index(images["Result"].argmax(), (depth, height, width))
    half = round(THICKNESS * volume.optics.resolution_nm / volume.pixel_size_nm / 2)
    aspect = volume.z_step_nm / volume.pixel_size_nm
    heights = [height / width, depth * aspect / width, depth * aspect / height]
    figure = Figure((9.2, min(4.6 * sum(heights) + 1, 24)), layout="constrained")
    for (title, image), column in zip(images.items(), figure.subplots(3, 2, height_ratios=heights).T, strict=True):
        figures.show(column[0], f"{title}, from above", image.max(0), volume.pixel_size_nm)
        column[0].axhline(y, color="gold", linewidth=0.5)
        column[0].axvline(x, color="gold", linewidth=0.5)
        slabs = image[:, max(y - half, 0) : y + half + 1].max(1), image[:, :, max(x - half, 0) : x + half + 1].max(2)
        for axes, name, slab in zip(column[1:], "xy", slabs, strict=True):
            figures.show(axes, f"{title}, z against {name}", slab)
            axes.set_aspect(aspect)
    return figure
