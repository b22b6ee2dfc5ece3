"""Pixels that carry no data: NaN, borders of zeros, cosmic rays, burnt-in text, saturation, a flat field's black parts.

They are filled in from the other frames and their neighbours, and the joint fit leaves them out. This runs on the host.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from ...arrays import on_host
from ...backends.base import Frames
from ...dataflow.context import Context
from ...dataflow.damage import EVERYWHERE, Damage, Derived, Mask, Mended, listed
from ...errors import NoSignalError
from ...result import DataWarning
from .. import defects, saturation
from ..blocks import robust_peak
from ..moments import Moments
from . import wrapping
from .frames import leaving_out

#: Their squares must fit float32.
LARGEST_COUNT = 1e14
#: A frame is left out if it lacks this share of the field more than most do.
INCOMPLETE = 0.15
#: A frame is left out if it has `OVEREXPOSED` times the saturated pixels of most, and they cover the share
#: `OVEREXPOSED_AREA` of the field.
OVEREXPOSED, OVEREXPOSED_AREA = 10, 0.01
#: A spike bends by `SPIKE` times what most blocks of the field do, plus `SPIKE_HEIGHT` times the bright level. Sound
#: stacks reach half of that sum.
SPIKE, SPIKE_HEIGHT = 8.0, 0.1
#: The dark rings of a point bend sharply too, but by less than this share of its peak.
RINGS = 0.1
#: A cosmic ray hits a pixel in at most `RAY_FRAMES` frames. Text is drawn in one value, on `LEAST_INK` pixels or more.
RAY_FRAMES, LEAST_INK = 2, 12
#: A hole up to this wide is bridged. Where no frame has data in a wider one, the image is left at zero.
BRIDGED = defects.WIDEST

REMEDY = "distrust the image there (rows, then columns, counting from 0), or crop it with --region"


def _zeros_are_impossible(values: np.ndarray) -> bool:
    """Whether the other counts keep well away from zero, as they do above a camera's offset."""
    values = values[(values != 0) & np.isfinite(values)]
    low, tenth = np.quantile(values, [0.005, 0.1]) if len(values) else (0, 0)
    return bool(low >= 8 and low > 2 * (tenth - low))


def _zero_borders(frame: np.ndarray) -> np.ndarray:
    """Whole lines of zeros from an edge inwards, which end abruptly."""
    zero, found = frame == 0, np.zeros(frame.shape, bool)
    for turn in range(4):
        lines, marks = np.rot90(zero, turn), np.rot90(found, turn)
        if lines[0].all():
            depth = int(lines.all(1).argmin()) or len(lines)
            first = np.rot90(frame, turn)[min(depth + 1, len(lines) - 1)]
            marks[:depth] |= depth == len(lines) or (
                (first != 0).mean() > 0.5 and abs(first).mean() > 0.1 * abs(frame).mean()
            )
    return found


def _spiky_blocks(bends: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, float]:
    """And the least excess of a spike. Both are given for each block, the `peaks` above the offset."""
    usual = float(np.partition(abs(bends).ravel(), rank := bends.size * 2 // 3)[rank])
    limit = SPIKE * usual + SPIKE_HEIGHT * abs(robust_peak(peaks, -np.inf))
    if bends.max() <= limit:
        return np.zeros((0, 2), int), limit
    return np.argwhere((bends > limit) & (bends > RINGS / 4 * peaks)), limit


def are_suspect(context: Context, moments: Moments, dtype: np.dtype, offset: float) -> bool:
    """From the first pass alone."""
    subsamples = moments.subsamples
    if not (np.isfinite(moments.levels).all() and moments.highest < LARGEST_COUNT):
        return True
    if context.optics.detection_cutoff <= defects.COARSEST and len(
        _spiky_blocks(moments.spikes, moments.peaks - offset)[0]
    ):
        return True
    if wrapping.may_wrap(dtype, moments.highest) or saturation.pile(subsamples, moments.highest, offset) is not None:
        return True
    if subsamples.all():
        return False
    zeros = (subsamples == 0).sum((1, 2))
    if zeros.max() < min(subsamples.shape[1:]) / 4:
        return False
    return _zeros_are_impossible(subsamples[zeros.argmin()]) or bool(_zero_borders(subsamples[zeros.argmax()]).any())


def _fill(image: np.ndarray, holes: np.ndarray) -> None:
    """From the neighbours, fading to 0 within a few pixels."""
    (box,) = scipy.ndimage.find_objects(holes.view(np.uint8))
    box = tuple(slice(max(each.start - 3, 0), each.stop + 3) for each in box)
    part, sound = image[box], ~holes[box]
    near = (scipy.ndimage.gaussian_filter(each, 0.7, truncate=4) for each in (np.where(sound, part, 0), sound + 0.0))
    part[~sound] = (next(near) / (next(near) + 2e-3))[~sound]


def _spikes(image: np.ndarray, blocks: np.ndarray, cutoff: float, limit: float) -> np.ndarray:
    """Flat indices of the sharp pixels that lie beside one which no point's rings could explain."""
    pixels = defects.suspects(image, blocks, cutoff, limit)
    if len(pixels) == 0:
        return pixels
    sure = defects.excess(image, cutoff) > RINGS * scipy.ndimage.maximum_filter(image, 2 * round(1.5 / cutoff) + 1)
    return pixels[scipy.ndimage.maximum_filter(sure, 5).ravel()[pixels]]


class _Findings:
    """Of each frame in turn: its wrapped pixels and its holes, and over all frames the mean of the sound pixels."""

    def __init__(self, frames: Frames, moments: Moments, offset: float, black: np.ndarray | None) -> None:
        self._frames, self._offset, self._black, self.count = frames, offset, black, frames.shape[0]
        self._wraps = wrapping.may_wrap(np.dtype(frames.dtype), moments.highest)
        self._impossible = _zeros_are_impossible(moments.subsamples)
        self.wrapped: dict[int, tuple[Mask, np.ndarray]] = {}
        self.holes: dict[int, Mask] = {}
        #: The frames in which each kind was seen, and where.
        self.kinds: dict[str, tuple[list[int], np.ndarray]] = {}
        for index, frame in self._read():
            self._look_for_gaps(index, frame)

    def _read(self) -> Iterator[tuple[int, np.ndarray]]:
        run = max((1 << 22) // (self._frames.shape[1] * self._frames.shape[2]), 1)
        for first in range(0, self.count, run):
            for index, frame in enumerate(np.asarray(on_host(self._frames[first : first + run])), first):
                with np.errstate(over="ignore"):
                    yield index, frame.astype(np.float32)

    def frames(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Unwrapped, each with its holes."""
        for index, frame in self._read():
            self.unwrap(frame, index)
            yield index, frame, self.holes[index][EVERYWHERE] if index in self.holes else np.zeros(frame.shape, bool)

    def unwrap(self, frame: np.ndarray, index: int) -> None:
        if index in self.wrapped:
            where, counts = self.wrapped[index]
            frame[where[EVERYWHERE]] += counts

    def note(self, kind: str, index: int, where: np.ndarray, is_hole: bool = True) -> None:
        if where.any():
            frames, union = self.kinds.setdefault(kind, ([], np.zeros(where.shape, bool)))
            frames.append(index)
            union |= where
            if is_hole:
                self.holes[index] = Mask(where | self.holes[index][EVERYWHERE] if index in self.holes else where)

    def _look_for_gaps(self, index: int, frame: np.ndarray) -> None:
        self.note("hold NaN or infinity", index, absent := ~(abs(frame) < LARGEST_COUNT))
        frame[absent] = 0
        zeros = (frame == 0 if self._impossible else _zero_borders(frame)) & ~absent
        if zeros.any():  # a dead pixel or column is a steady defect, which has its own repair
            wide = scipy.ndimage.binary_opening(zeros | absent, np.ones((2, 2)), border_value=1)
            self.note("hold only zeros", index, scipy.ndimage.binary_propagation(wide, mask=zeros | absent) & zeros)
        if self._black is not None:
            self.note("are black in the flat field", index, self._black)
        if self._wraps and (found := wrapping.wrapped(frame))[0].any():
            self.wrapped[index] = Mask(found[0]), found[1]
            self.note("had wrapped", index, found[0], False)

    def mean_and_peak(self, kept: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the sound pixels, and where there are none."""
        total, count, peak = (np.zeros(self._frames.shape[1:], np.float32) for _ in range(3))
        whole = 0
        for index, frame, holes in self.frames():
            if kept is None or index in kept:
                frame -= self._offset
                if index in self.holes:
                    frame[holes] = 0
                    count -= holes
                total += frame
                np.maximum(peak, frame, out=peak)
                whole += 1
        count += whole
        if (never := count == 0).all():
            raise NoSignalError(
                "the frames do not vary, or are not camera counts: they hold only zeros, NaN or huge values; "
                "check the file"
            )
        mean = total / count.clip(1)
        if never.any():
            mean = mean[tuple(scipy.ndimage.distance_transform_edt(never, return_distances=False, return_indices=True))]
        return mean + self._offset, peak + self._offset, never

    def look_for_spikes(self, context: Context, mean: np.ndarray, peak: np.ndarray, stuck: np.ndarray) -> None:
        """What is sharper than light can be. A real point under misstated optics is too, but it comes back in many
        frames, and in other values each time.
        """
        host, cutoff = context.backend.host, context.optics.detection_cutoff
        peaks = host.reduce_blocks(defects.BLOCK, "max", peak - self._offset)
        blocks, limit = _spiky_blocks(defects.sharpest_bends(context.on_host, peak - self._offset), peaks)
        bright, hits, found = robust_peak(peaks, -np.inf), np.zeros(mean.size, int), {}
        for index, frame, holes in self.frames() if len(blocks) and cutoff <= defects.COARSEST else ():
            pixels = _spikes(np.where(holes, mean, frame) - self._offset, blocks, cutoff, limit)
            pixels = pixels[~holes.ravel()[pixels]]
            hits[pixels] += 1
            found[index] = pixels, frame.ravel()[pixels]
        if not found:
            return
        pixels, values = map(np.concatenate, zip(*found.values(), strict=True))
        values, uses = np.unique(values, return_counts=True)
        inks = values[(uses >= max(LEAST_INK, len(pixels) / 10)) & (values - self._offset > bright / 2)]
        for index, frame, holes in self.frames():
            text = np.isin(frame, inks) & ~stuck
            if text.sum() >= LEAST_INK:
                text = scipy.ndimage.minimum_filter(scipy.ndimage.maximum_filter(text, 7), 5) & ~holes
                self.note("hold burnt-in text", index, text)
                holes = holes | text
            pixels, rays = found[index][0], np.zeros(frame.shape, bool)
            rays.ravel()[pixels[hits[pixels] <= RAY_FRAMES]] = True
            if (frame - mean)[rays].max(initial=0) > limit:  # a hot pixel hovers about the limit, but is steady
                self.note("hold spikes, as of cosmic rays", index, rays & ~holes)


def _stuck(mean: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Bright pixels that never change and form no shapes. They are steady defects, with a repair of their own."""
    frozen = (peak - mean < 1e-4 * peak) & (peak > mean.mean())
    boxes = scipy.ndimage.find_objects(scipy.ndimage.label(frozen, np.ones((3, 3)))[0])
    return np.asarray(frozen & all(min(each.stop - each.start for each in box) <= BRIDGED for box in boxes))


def _place(where: np.ndarray) -> str:
    """The boxes around its parts, or around all if they are many."""
    boxes = scipy.ndimage.find_objects(scipy.ndimage.label(scipy.ndimage.maximum_filter(where, 9))[0] * where)
    boxes = boxes if len(boxes) <= 4 else scipy.ndimage.find_objects(where.view(np.uint8))
    places, count = " and ".join(f"{y.start}:{y.stop},{x.start}:{x.stop}" for y, x in boxes), int(where.sum())
    return f"{count} pixel{'s' * (count > 1)} within {places}"


def _warning(found: _Findings, damage: Damage, kept: np.ndarray, blank: np.ndarray) -> Iterator[DataWarning]:
    parts = []
    for kind, (seen_in, where) in found.kinds.items():
        if len(frames := np.intersect1d(seen_in, kept)):
            done = {"had wrapped": " round in 16 bits, and were unwrapped", "are saturated": ""}
            which = "all frames" if len(frames) == len(kept) else listed(damage.kept[frames])
            said = kind + done.get(kind, ", and were masked")
            if where.sum() == 1:
                said = said.replace("are ", "is ").replace("hold ", "holds ").replace("were ", "was ")
            parts.append(f"{_place(where)} of {which} {said}")
    parts += ["Where no frame has data, the image is 0"] if blank.any() else []
    if parts:
        yield DataWarning("bad-pixels", ". ".join(parts), REMEDY)


def examine(
    context: Context, frames: Frames, moments: Moments, offset: float, black: np.ndarray | None
) -> Mended | None:
    """The frames to use instead, if any pixel is bad. `black` is where the flat field is."""
    found, damage = _Findings(frames, moments, offset, black), context.damage
    mean, peak, _ = found.mean_and_peak()
    stuck = _stuck(mean - offset, peak - offset)
    found.look_for_spikes(context, mean, peak, stuck)
    ceiling = saturation.ceiling((frame[~(holes | stuck)] for _, frame, holes in found.frames()), offset)
    shares, clipped = np.zeros((2, found.count)), {}
    for index, frame, absent in found.frames():
        shares[0, index] = absent.mean()
        if ceiling is not None and (full := (frame >= ceiling) & ~(absent | stuck)).any():
            found.note("are saturated", index, full, False)
            shares[1, index], clipped[index] = full.mean(), Mask(full)
    if not found.kinds:
        return None
    usual = np.quantile(shares, 0.25, axis=1)
    causes = {
        "blank": shares[0] == 1,
        "incomplete": shares[0] > usual[0] + INCOMPLETE,
        "overexposed": shares[1] > max(OVEREXPOSED * np.median(shares[1]), OVEREXPOSED_AREA),
    }
    kept, warnings = leaving_out(damage, causes)
    blank = np.zeros(mean.shape, bool)
    if found.holes:
        mean, _, never = found.mean_and_peak(kept)
        blank = scipy.ndimage.binary_opening(never, np.ones((BRIDGED + 1,) * 2), border_value=1) & never
    warnings += _warning(found, damage, kept, blank)
    if len(np.intersect1d(list(clipped), kept)):
        assert ceiling is not None
        warnings.append(saturation.warning(int(found.kinds["are saturated"][1].sum()), ceiling))

    def mend(frame: np.ndarray, index: int) -> None:
        found.unwrap(frame, index)
        if index in found.holes:
            with np.errstate(invalid="ignore"):
                change = frame - mean
            _fill(change, holes := found.holes[index][EVERYWHERE])
            frame[holes] = (mean + change)[holes]

    holes, clipped = ({int(damage.kept[i]): mask for i, mask in each.items()} for each in (found.holes, clipped))
    edits = found.holes or found.wrapped
    mended = Derived(frames, kept, mend if edits else None) if edits or len(kept) < found.count else frames
    damage = dataclasses.replace(
        damage.keeping(kept),
        holes=holes,
        clipped=clipped,
        blank=Mask(blank) if blank.any() else None,
        warnings=(*damage.warnings, *warnings),
    )
    return Mended(mended, damage)
