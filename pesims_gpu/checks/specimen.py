"""Whether the frames show one specimen.

Seen in blocks much larger than the patterns' grain, every frame shows the specimen and little else. So if groups of
frames, such as runs or every second one, differ there by as much as the field's own contrast, and by far more than the
frames within a group do, they show different things. Blends of a few isolated points cannot be told from a scan.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..dataflow.context import Context
from ..result import DataWarning
from .evidence import Evidence, Findings

#: The field is seen in at most `BLOCKS` blocks a side, each at least `SMALLEST_BLOCK` PSF widths long.
BLOCKS, SMALLEST_BLOCK = 6, 5.5
#: Groups of frames differ if their variance is `OF_THE_CONTRAST` times the field's own, which counts as at least
#: `LEAST_CONTRAST`.
OF_THE_CONTRAST, LEAST_CONTRAST = 0.45, 0.06**2
#: Fisher's ratio must also exceed `RATIO`, and `RATIO_PER_FRAME` times the frames. A scan reaches about half of that.
RATIO, RATIO_PER_FRAME = 9, 1 / 6
#: Their difference must survive the blocks by `AS_COHERENT` times what the specimen does. A specimen that covers less
#: than the share `SPARSE` of the field counts as isolated points.
AS_COHERENT, SPARSE = 0.5, 0.25
#: Shorter runs may be the rows of a scan.
FEWEST_IN_A_STACK = 16
#: Every frame is another picture if the changes of this many PSF areas go together.
COHERENT_AREA = 14.0


def _groupings(frames: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Of the frames with these numbers: each with the words for it, and the group of every frame."""
    count = int(frames[-1]) + 1
    for period in (2, 3, 4):
        yield f"{period} of them seem to take turns", frames % period
    for cut in frames[np.linspace(0, len(frames), 13).round().astype(int)[2:-2]]:
        yield f"it changes at about frame {cut}", frames >= cut
    for runs in range(3, min(count // FEWEST_IN_A_STACK, len(frames) // 4, 16) + 1):
        yield f"it changes about every {round(count / runs)} frames", frames * runs // count


def _between(blocks: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The variance that lies between the groups, less what chance would put there, and Fisher's ratio."""
    members, count = np.arange(groups.max() + 1)[:, None] == groups, len(groups)
    between = float(((members @ blocks) ** 2).mean(1) @ (1 / members.sum(1).clip(1))) / count
    chance = (float((blocks * blocks).mean()) - between) * (len(members) - 1) / max(count - len(members), 1)
    return between - chance, between / (chance + 1e-12)


def _windows(length: int, count: int) -> np.ndarray:
    """Overlapping and smooth, so that a scan's stripes cancel in them whatever their period."""
    distance = (np.arange(length) + 0.5) * (count + 1) / length - np.arange(1, count + 1)[:, None]
    weights = np.cos(np.pi / 2 * distance.clip(-1, 1)) ** 2
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def _cause(context: Context, data: Evidence) -> str | None:
    images, unit = data.subsamples, context.plan.canvas.unit
    counts = [min(int(axis.field / (SMALLEST_BLOCK * unit)) - 1, BLOCKS) for axis in context.plan.canvas.axes]
    levels = images.mean((1, 2), keepdims=True)
    if min(counts) < 2 or len(images) < 8 or levels.min() <= 0:
        return None
    images = images / levels  # bleaching and flicker change no specimen
    down, across = (_windows(n, count) for n, count in zip(images.shape[1:], counts, strict=True))
    blocks = (down @ images @ across.T).reshape(len(images), -1)
    contrast = float(blocks.mean(0).var())
    least = OF_THE_CONTRAST * max(contrast, LEAST_CONTRAST)
    blocks = blocks - blocks.mean(0)
    if (variation := float((blocks * blocks).mean())) < least:
        return None
    found = [(*_between(blocks, groups), words, groups) for words, groups in _groupings(np.arange(len(images)))]
    ratio, between, words, groups = max(
        ((ratio, between, words, groups) for between, ratio, words, groups in found if between > least),
        key=lambda each: each[0],
        default=(0, 0, "", np.zeros(0)),
    )
    if ratio > max(RATIO, RATIO_PER_FRAME * len(blocks)):
        # A scan's stripes cut the specimen into pieces that cancel within a block. Isolated points cannot be cut.
        pixels = images.reshape(len(images), -1)
        own = contrast / float(pixels.mean(0).var())
        whole = between / _between(pixels - pixels.mean(0), groups)[0] > AS_COHERENT * own
        sparse = (pixels.mean(0) > 0.5).mean() < SPARSE
        if whole and (not sparse or ratio > len(blocks) / 2):
            return words
    areas = np.prod(
        [4 / 3 * axis.field / unit / (count + 1) for axis, count in zip(context.plan.canvas.axes, counts, strict=True)]
    )
    together = variation / float(images.var(0).mean()) - float((down[0] ** 2).sum() * (across[0] ** 2).sum())
    return "each frame seems to show another" if together * areas > COHERENT_AREA else None


def one_specimen(context: Context, data: Evidence) -> Findings:
    if cause := _cause(context, data):
        yield DataWarning(
            "mixed-specimens",
            f"the frames do not show one specimen: {cause}, so the image is a blend",
            "check the axes with `pesims info`, and separate them with --axes, --patterns-per-image or --frames",
        )
