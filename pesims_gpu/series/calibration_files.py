"""Dark images, flat fields and PSFs from their files: one for each channel, and on the right scale."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..io import open_dataset
from ..io.dataset import UNNAMED, Dataset
from ..io.pattern_axis import PLAUSIBLE, require_frames_as_assumed
from ..optics import MeasuredPsf, Optics
from ..preprocess.darks import mean_and_noise

#: Images that differ by less than this share, over blocks of the second size, are repetitions of one.
SAME, BLOCK = 0.03, 16
#: A bead's width at half its height, in units of wavelength / 2NA, from an ideal microscope's to a poor one's.
BEAD_WIDTHS = 0.85, 1.5


def _images(dataset: Dataset, fixed: dict[str, int]) -> Iterator[np.ndarray]:
    """One at a time, as (y, x), so that a long stack needs no memory."""
    free = {axis: n for axis, n in dataset.sizes.items() if axis not in "YXS" and axis not in fixed}
    for index in np.ndindex(*free.values()):
        where = {"S": 0, **fixed, **dict(zip(free, index, strict=True))}
        image = dataset[tuple(where.get(axis, slice(None)) for axis in dataset.axes)]
        yield image if dataset.axes.index("Y") < dataset.axes.index("X") else image.T


def _mean(dataset: Dataset, fixed: dict[str, int]) -> tuple[np.ndarray, np.ndarray | None]:
    return mean_and_noise(_images(dataset, fixed))


def _agree(images: list[np.ndarray]) -> bool:
    starts = [range(0, n, BLOCK) for n in images[0].shape]
    coarse = np.array([np.add.reduceat(np.add.reduceat(each, starts[0], 0), starts[1], 1) for each in images])
    return bool(np.linalg.norm(coarse - coarse.mean(0)) <= SAME * np.linalg.norm(coarse))


def mean_images(source: Any, flag: str, channels: int) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """A stack is averaged, but never across channels. Each mean comes with the stack's noise, if that can be told."""
    with open_dataset(source) as dataset:
        require_frames_as_assumed(dataset)
        sizes = dataset.sizes
        if sizes.get("C") == channels:
            return [_mean(dataset, {"C": channel}) for channel in range(channels)]
        for axis, n in sizes.items():
            could_be_channels = 1 < n < PLAUSIBLE if axis == "C" else axis in UNNAMED + "Z" and n == channels > 1
            if could_be_channels and not _agree([_mean(dataset, {axis: index})[0] for index in range(n)]):
                raise InputError(
                    f"{dataset.name}, given as {flag}, holds {n} different images along {axis}, and the frames have "
                    f"{channels} channel{'s' * (channels > 1)}; give one image, or a file whose channel axis matches"
                )
        return [_mean(dataset, {})] * channels


def _width_in_pixels(psf: MeasuredPsf) -> float:
    light = psf.image - np.median(psf.image)
    return float(2 * np.sqrt((light > light.max() / 2).sum() / np.pi))


def _psf_pixel(
    dataset: Dataset, psf: MeasuredPsf, optics: Optics, stack_tag: float | None, by_flag: bool
) -> tuple[float, str]:
    """The bead's pixel, and where that came from. `by_flag` says that the frames' own came from --pixel-size."""
    own, height, frames = dataset.metadata.pixel_size_nm, dataset.metadata.pixel_height_nm, optics.pixel_size_nm
    cure = "give --psf-pixel-size"
    if own is None or (by_flag and stack_tag and abs(own / stack_tag - 1) < 0.01):  # whatever corrects the frames' tag
        return frames, "the frames' pixel size"
    if height and abs(own / height - 1) > 0.01:
        raise InputError(f"the pixels of {dataset.name} are {own:g} x {height:g} nm, but they must be square; {cure}")
    if by_flag and abs(own / frames - 1) > 0.01:
        fits = [
            BEAD_WIDTHS[0] < _width_in_pixels(psf) * each / optics.resolution_nm < BEAD_WIDTHS[1]
            for each in (own, frames)
        ]
        if fits != [True, False]:
            raise InputError(
                f"{dataset.name} says that its pixels are {own:g} nm, but --pixel-size says {frames:g}; {cure}"
            )
    return own, dataset.metadata.origin


def measured_psfs(
    source: Any, optics: list[Optics], pixel_nm: float | None, stack_tag: float | None, by_flag: bool, whole: bool
) -> tuple[list[MeasuredPsf], str]:
    """One for each channel, and where their pixel size came from. Of a series, the plane in focus, or the `whole`."""
    with open_dataset(source) as dataset:
        apart, psfs = dataset.sizes.get("C") == len(optics), []
        if not apart and 1 < dataset.sizes.get("C", 1) < PLAUSIBLE and len(dataset.metadata.channel_names) > 1:
            raise InputError(
                f"{dataset.name} has {dataset.sizes['C']} channels but the frames have {len(optics)}; "
                "give a bead for each"
            )
        for channel, own in enumerate(optics):
            images = _images(dataset, {"C": channel} if apart else {})
            psf = MeasuredPsf(np.array(list(images)) if whole else max(images, key=np.max))
            size, origin = (
                (pixel_nm, "--psf-pixel-size") if pixel_nm else _psf_pixel(dataset, psf, own, stack_tag, by_flag)
            )
            psfs.append(
                MeasuredPsf(
                    psf.image if psf.stack is None else psf.stack, size, dataset.metadata.z_step_nm if whole else None
                )
            )
    return psfs, origin
