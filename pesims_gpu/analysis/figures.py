"""Pictures, drawn without a screen."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def _squares(shape: tuple[int, ...], side: int) -> list[tuple[slice, slice]]:
    """Spread over an image, away from the borders if there is room."""
    rims = [min(side // 4, max(n - side, 0) // 2) for n in shape]
    starts = [
        np.unique(np.linspace(rim, max(n - side, 0) - rim, 9).astype(int)) for n, rim in zip(shape, rims, strict=True)
    ]
    return [(slice(y, y + side), slice(x, x + side)) for y in starts[0] for x in starts[1]]


def busiest(image: np.ndarray, side: int) -> tuple[slice, slice]:
    """The square of `side` pixels that varies most."""
    return max(_squares(image.shape, side), key=lambda square: float(np.sqrt(image[square].clip(0)).std()))


def most_detailed(image: np.ndarray, side: int, width: float) -> tuple[slice, slice]:
    """The square with detail finer than `width` pixels all over it. An edge has some only along a line."""

    def detail(square: tuple[slice, slice]) -> float:
        fine, coarse = (scipy.ndimage.gaussian_filter(image[square], width * each) for each in (0.15, 0.5))
        return float(np.sqrt(abs(fine - coarse)).mean())

    return max(_squares(image.shape, side), key=detail)
