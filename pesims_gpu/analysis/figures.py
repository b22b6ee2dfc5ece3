"""Pictures, drawn without a screen."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tiling.regions import best_region

#: A title and an image.
Panel = tuple[str, np.ndarray]


def show(axes: Axes, title: str, image: np.ndarray, pixel_size_nm: float | None = None) -> None:
    """In grey, from zero (or the lowest value, if that is well below it) to near the image's own maximum."""
    step = max(max(image.shape) // 1400, 1)
    low, high = np.percentile(image[::step, ::step], (0.1, 99.9))
    high = high if high > 0.05 * image.max() else image.max()
    axes.imshow(
        image[::step, ::step], cmap="gray", vmin=min(low, 0), vmax=high, extent=(0, image.shape[1], image.shape[0], 0)
    )
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_axis_off()
    if pixel_size_nm:
        width = image.shape[1] * pixel_size_nm
        length = max(n * 10**k for k in range(9) for n in (1, 2, 5) if n * 10**k <= max(width / 4, 1))
        axes.plot([0.05, 0.05 + length / width], [0.05, 0.05], "w", linewidth=3, transform=axes.transAxes)
        axes.text(0.05, 0.075, f"{length / 1000:g} µm", color="w", fontsize=8, transform=axes.transAxes)


def grid(rows: int, columns: int, inches: float = 3.2) -> tuple[Figure, np.ndarray]:
    figure = Figure((columns * inches, rows * (inches + 0.3)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def sheet(panels: Sequence[Panel], columns: int, pixel_size_nm: float | None = None, inches: float = 3.2) -> Figure:
    figure, axes = grid(-(-len(panels) // columns), columns, inches)
    for index, each in enumerate(axes.flat):
        if index < len(panels):
            show(each, *panels[index], pixel_size_nm if index == 0 else None)
        else:
            each.set_axis_off()
    return figure


def png(figure: Figure, dpi: int = 110) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()


def busiest(image: np.ndarray, side: int) -> tuple[slice, ...]:
    """The square of `side` pixels in which the image changes most, for its shot noise."""
    root = np.sqrt(image.clip(0))
    return best_region(
        np.hypot(*np.gradient(scipy.ndimage.uniform_filter(root, 3))), 1, (side, side), image.shape, True
    )


def most_detailed(image: np.ndarray, side: int, width: float) -> tuple[slice, ...]:
    """The square with detail finer than `width` pixels all over it. An edge has some only along a line."""
    fine, coarse = (scipy.ndimage.gaussian_filter(image, width * each) for each in (0.15, 0.5))
    return best_region(np.sqrt(abs(fine - coarse)), 1, (side, side), image.shape, evenly=True)
