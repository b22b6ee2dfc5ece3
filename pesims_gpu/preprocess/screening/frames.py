"""Frames that are unlike the others, judged on the subsamples of the first pass.

    frame = gain * mean * (1 + pattern) + baseline + noise

The patterns move a frame's gain and baseline too, but differently in each part of the field. So what all parts agree
on is the lamp's or the camera's, and is corrected. A frame that the formula does not describe is left out.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from ...arrays import FEWEST_FRAMES, Array, on_host, read_only
from ...backends.base import Frames
from ...dataflow.context import Context
from ...dataflow.damage import Damage, Derived, Mended, listed
from ...errors import InputError, NoSignalError
from ...result import DataWarning
from ...vocabulary.method_table import METHODS
from ..camera import fade, grain
from ..moments import Moments
from . import jumps

#: The field is judged in `PARTS` parts a side, and its pixels in `CLASSES` classes of brightness.
PARTS, CLASSES = 4, 10
#: It is also cut into this many bands of about equal light.
BANDS = 6
#: A frame with less than this share of the usual light holds too much noise to be scaled up.
DARK = 0.1
#: A frame's gain is believed from `SURE` standard errors on. Gains are corrected if one is off by the share
#: `LEAST_GAIN`, and draw a warning from the factor `NOTABLE_GAIN` on.
SURE, LEAST_GAIN, NOTABLE_GAIN = 5.0, 0.15, 1.5
#: A fade is corrected if it loses `LEAST_FADE` over the stack, and correlates with time by `STEADY`.
LEAST_FADE, STEADY = 0.15, 0.9
#: Light that falls on a few objects or misses them may itself leave a frame dark. That shows in a level that chance
#: moves by more than `MOST_CHANCE`, or in brighter frames that differ by `MOST_SPREAD`.
MOST_CHANCE, MOST_SPREAD = 0.22, 0.35
#: Parts of a frame can be judged while chance moves its level by less than `LITTLE_CHANCE`. Otherwise a baseline must
#: be the share `TAILS` of the light.
LITTLE_CHANCE, TAILS = 0.13, 0.3
#: Baselines are believed from `SURE_BASELINE` standard errors on: in one frame, or rms. Sound stacks reach 7.6 and 2.4.
#: They matter once they are `LEAST_BASELINE` times a frame's changes.
SURE_BASELINE, LEAST_BASELINE = (10.0, 3.0), 0.1
#: A frame is foreign if its dim half strays from the mean by `FOREIGN` times the usual variance, and patchy if its
#: bands differ by `PATCHY` times more than usual. Sound frames reach half of these.
FOREIGN, PATCHY = 6.0, 6.0
#: A frame is foreign too if this share of its light is even, and missing from the specimen.
UNRELATED = 0.35
#: A frame with `MOST_STRAY` times its own light as stray light is mostly noise. A stack of `SPARE` can do without it.
MOST_STRAY, SPARE = 2.0, 16
#: A bad frame is part of the mean, and hides lesser ones. So the frames are compared up to this many times.
ROUNDS = 5

REMEDY = "check the camera, the shutter and the lamp (frames count from 0), or leave frames out with --skip-frames"


def _upper(values: np.ndarray, share: float = 0.75) -> np.ndarray:
    """A quantile along the first axis, without the cost of interpolating."""
    rank = round(share * (len(values) - 1))
    return np.asarray(np.partition(values, rank, 0)[rank])


def leaving_out(damage: Damage, causes: dict[str, np.ndarray]) -> tuple[np.ndarray, list[DataWarning]]:
    """The indices of the frames that stay, and the warnings. A frame counts under the first cause that marks it."""
    gone, parts, warnings = np.zeros(len(damage.kept), bool), [], []
    for cause, marked in causes.items():
        if (marked := marked & ~gone).any():
            parts.append(f"{listed(damage.kept[marked])} ({cause})")
            gone |= marked
            if cause == "blank":
                message = f"there are no data in {listed(damage.kept[marked])} (counting from 0)"
                warnings.append(DataWarning("blank-frame", message, "copy the acquisition again"))
    if (~gone).sum() < FEWEST_FRAMES:
        error = NoSignalError if set(causes) & {"dark", "blank"} else InputError
        raise error(f"too few sound frames are left without {' and '.join(parts)}; record the stack again")
    if parts:
        warnings.append(DataWarning("bad-frames", f"left out: {' and '.join(parts)}", REMEDY))
    return np.flatnonzero(~gone), warnings


@functools.lru_cache(maxsize=4)
def _parts(shape: tuple[int, ...]) -> np.ndarray:
    """(pixels, parts): 1 where a pixel lies in a part."""
    y, x = (np.arange(n) * PARTS // n for n in shape)
    return read_only(np.eye(PARTS**2, dtype=np.float32)[(y[:, None] * PARTS + x).ravel()])


class _Comparison:
    """Every frame against the mean of some.

    Attributes:
        baselines, baseline_error: in counts.
        change: the usual size of frame - mean where that is dim.
        strays: each frame's variance about the formula where the mean is dim, over the usual one.
        gains, gain_error: those of each frame's middling part, and by how much the parts disagree in a usual frame.
        changes: (frames, pixels), what the formula leaves, over its usual size.
        shade: by how much each frame's dim pixels exceed the mean's.
        has_shade: whether some pixels are dim enough to tell a baseline from a gain.
        contrast: the variance of frame / mean where that is bright.
    """

    def __init__(self, subsamples: np.ndarray, sound: np.ndarray) -> None:
        frames, parts = subsamples.reshape(len(subsamples), -1), _parts(subsamples.shape[1:])
        mean = (sound / sound.sum()).astype(np.float32) @ frames
        ranks = np.empty(len(mean), int)
        ranks[mean.argsort()] = np.arange(len(mean)) * CLASSES // len(mean)
        classes = np.eye(CLASSES, dtype=np.float32)[ranks] * np.float32(CLASSES / len(mean))
        left = frames - mean
        variances = _upper((left * left)[sound] @ classes, 0.5)
        variances = np.maximum(variances, variances[2] + 1e-12)  # the dimmest class may be clipped
        weights, terms = 1 / variances[ranks], np.stack([np.ones_like(mean), mean])
        solver = (np.linalg.pinv((terms * weights) @ terms.T.astype(float)) @ (terms * weights)).astype(np.float32)
        fitted, self.shade = left @ solver.T, left @ classes[:, :3].mean(1)
        left -= fitted @ terms
        self.baselines, self.change = fitted[:, 0].astype(float), math.sqrt(variances[CLASSES // 2 - 1])
        light = mean @ parts
        self.baseline_error = math.sqrt(_upper(((left @ (parts * solver[0, :, None])) ** 2).sum(1)[sound], 0.5))
        lit = light >= np.median(light) / 2
        self.gains = _upper((frames @ parts[:, lit] / (light[lit] + 1e-30)).T, 0.5)
        sums = left @ parts
        sums -= sums.sum(1, keepdims=True) * (light / light.sum())
        self.gain_error = math.sqrt(_upper((sums * sums).sum(1)[sound], 0.5)) / abs(light.sum())
        self.changes = left = left * np.sqrt(weights)
        left = left * left
        squares, scale = left @ classes * variances, np.maximum(1 + fitted[:, 1], 1) ** 2
        self.strays = (squares / variances)[:, : CLASSES // 2].mean(1) / scale
        self.has_shade = bool(mean @ classes[:, 0] < 0.35 * mean @ classes[:, -1])
        self.contrast = float(_upper(squares[sound, -1]) / (mean**2 @ classes[:, -1] + 1e-30))


@dataclasses.dataclass
class _Verdict:
    causes: dict[str, np.ndarray]
    baselines: np.ndarray
    gains: np.ndarray
    may_jump: bool = False


def _gains(levels: np.ndarray, chance: float, error: float, fits_gains: bool) -> np.ndarray:
    """`chance` is what the light's grain does to a frame's level, and `error` what the subsamples allow at most."""
    logs, slow = np.log(levels / _upper(levels, 0.5)), np.log(fade(levels))
    least = math.log(NOTABLE_GAIN) if fits_gains else LEAST_GAIN
    sizes = np.minimum(abs(logs), abs(np.expm1(logs)))
    off = sizes > max(least, 2 * error)
    # A raster beats with a specimen that repeats: many frames in a row, and not from one end on.
    beats = off.mean() > 0.25 and (off[1:] & off[:-1]).sum() > 0.7 * off.sum() and not (off[0] or off[-1])
    if sizes.max() > max(least, SURE * error) and not beats:
        fast = logs - slow - _upper(logs - slow, 0.5)
        logs = slow + fast * (1 - chance**2 / (fast * fast + 1e-30)).clip(0)
        return np.asarray(np.exp(logs - _upper(logs, 0.5)))
    if not fits_gains and slow[0] - slow[-1] > -math.log(1 - LEAST_FADE) and np.corrcoef(slow, logs)[0, 1] > STEADY:
        return np.asarray(np.exp(slow))
    return np.ones(len(levels))


def _copies(moments: Moments) -> np.ndarray:
    """The frames that repeat the one before, unless so many do that it must be meant."""
    copies = np.append(False, np.diff(moments.levels) == 0)
    for index in np.flatnonzero(copies):
        copies[index] = np.array_equal(moments.subsamples[index], moments.subsamples[index - 1])
    return copies & (copies.mean() < 0.3)


def _patchiness(subsamples: np.ndarray) -> np.ndarray:
    """For each frame, the logarithm of its best lit band of rows or columns over its worst, against the others'."""
    ratios = []
    for axis in (1, 2):
        lines = np.einsum("lyx->lx" if axis == 1 else "lyx->ly", subsamples)
        light = lines.mean(0).clip(0).cumsum()
        bands = lines @ np.eye(BANDS, dtype=lines.dtype)[(light * (BANDS * 0.999 / (light[-1] + 1e-30))).astype(int)]
        usual = bands.mean(0)
        bands = bands[:, usual >= usual.mean() / 4] / (usual[usual >= usual.mean() / 4] + 1e-30)
        best = bands.max(1, initial=1e-9)
        # Darkness is not negative. A frame that is has a low baseline, which is corrected in its turn.
        strips = np.add.reduceat(lines, np.unique(np.arange(BANDS) * lines.shape[1] // BANDS), 1)
        is_light = strips.min(1) > -0.05 * strips.max(1)
        ratios.append(np.log(best / np.maximum(bands.min(1, initial=1e9), 0.01 * best)) * is_light)
    return np.asarray(np.maximum(*ratios))


def _is_a_drift(baselines: np.ndarray, levels: np.ndarray) -> bool:
    """It makes the first and last frames less like the mean, which passes for a baseline. But it adds no light."""
    baselines = baselines - baselines.mean()
    power = baselines @ baselines
    return bool(baselines[1:] @ baselines[:-1] > power / 2 > abs(baselines @ levels))


def judge(context: Context, moments: Moments, offset: float) -> _Verdict:
    count, unit = len(moments.levels), abs(moments.brightest) + 1e-30
    subsamples, levels = (moments.subsamples - offset) / unit, (moments.levels.astype(float) - offset) / unit
    baselines, gains, copies = np.zeros(count), np.ones(count), _copies(moments)
    if (usual := float(_upper(levels))) <= 0 or not subsamples.any():
        return _Verdict({}, baselines, gains)
    sound, foreign, patchy = (levels > DARK * usual) & ~copies, np.zeros(count, bool), np.zeros(count, bool)
    patchiness, grains, may_jump = _patchiness(subsamples), grain(context, moments.thumbnail), False
    for _ in range(ROUNDS):
        seen = _Comparison(subsamples, sound)
        chance = math.sqrt(seen.contrast * grains)
        error = max(chance, seen.gain_error, math.sqrt(grains))
        even = error < MOST_CHANCE
        foreign |= sound & (seen.strays > FOREIGN * _upper(seen.strays[sound]))
        patchy |= sound & (error < LITTLE_CHANCE) & (patchiness > _upper(patchiness[sound]) + math.log(PATCHY))
        if (sound & (foreign | patchy)).any():
            sound &= ~(foreign | patchy)
            continue
        may_jump |= even and not baselines.any() and jumps.is_suspect(seen.changes[sound])
        more = (seen.baselines - _upper(seen.baselines[sound], 0.5)) * sound
        # The tails of a few bright objects light the whole field, and flicker with them.
        least = max(LEAST_BASELINE * seen.change, 0 if error < LITTLE_CHANCE else TAILS * usual)
        # A bright object that changes by itself tilts the fit, but leaves the dim pixels where they were.
        shade = seen.shade - _upper(seen.shade[sound], 0.5)
        shown = more if baselines.any() else np.median([more, shade, 0 * more], 0)
        errors = shown[sound] / (seen.baseline_error + 1e-30)
        believed = abs(errors).max() > SURE_BASELINE[0] or errors.std() > SURE_BASELINE[1]
        believed = believed and not _is_a_drift(more[sound], levels[sound])
        # Without dim pixels, only the specimen's contrast tells a baseline from a gain, and it must do so beyond doubt.
        can_tell = seen.has_shade or baselines.any() or abs(errors).max() > 2 * SURE_BASELINE[0]
        if not can_tell or not (abs(errors).max() > 1 if baselines.any() else believed and abs(shown).max() > least):
            break
        baselines += more
        subsamples -= more[:, None, None].astype(subsamples.dtype)
    if _upper(abs(baselines)) < 2 * seen.baseline_error:  # most frames are steady
        baselines *= abs(baselines) > SURE * seen.baseline_error
    levels -= baselines
    usual = float(_upper(levels[sound]))
    bright = levels[levels >= min(DARK * usual, usual)]
    even = even and _upper(bright, 0.9) - _upper(bright, 0.6) < MOST_SPREAD * usual
    # What does not follow the mean at all passes for an even light on a dim frame.
    foreign |= (baselines > UNRELATED * usual) & (levels < (1 - UNRELATED) * _upper(levels[sound], 0.5))
    causes = {
        "a copy of the frame before": copies,
        "lit only in part": patchy,
        "of something else, or under stray light": foreign,
        "dark": even & (levels <= DARK * usual),
        "under stray light": (baselines > MOST_STRAY * usual) & (count >= SPARE),
    }
    kept = ~np.any(list(causes.values()), 0)
    if even and kept.sum() >= FEWEST_FRAMES and context.settings.equalize == "none":
        fits_gains = METHODS[context.settings.method].footprint.fits_tiles
        # One bright object in a bright spot raises the level of a frame, but not that of most of its parts.
        parts, room = seen.gains[kept] / _upper(seen.gains[kept], 0.5), 1 + SURE / 2 * seen.gain_error
        levels = (levels[kept] / _upper(levels[kept], 0.5)).clip(parts / room, parts * room).clip(DARK)
        gains[kept] = _gains(levels, chance, max(chance, seen.gain_error, 0.8 * error), fits_gains)
    return _Verdict(causes, baselines * unit * kept, gains, may_jump)


def _corrections(damage: Damage, kept: np.ndarray, verdict: _Verdict) -> Iterator[DataWarning]:
    numbers, gains, baselines = damage.kept[kept], verdict.gains[kept], verdict.baselines[kept]
    if (notable := abs(np.log(gains)) > math.log(NOTABLE_GAIN)).any():
        span = " to ".join(dict.fromkeys(f"{each:.2g}" for each in (gains[notable].min(), gains[notable].max())))
        yield DataWarning(
            "bad-frames", f"evened out: {listed(numbers[notable])}, at {span} times the usual light", REMEDY
        )
    elif (loss := 1 - (fitted := fade(gains))[-1] / fitted[0]) > LEAST_FADE:
        message = f"the frames fade by {loss:.0%} from first to last, which was evened out"
        yield DataWarning("bleaching", message, "use less light, or protect the dye")
    if (most := abs(baselines).max()) > 0:
        moved = listed(numbers[abs(baselines) > most / 2])
        yield DataWarning(
            "bad-frames", f"corrected: the baseline, which is up to {most:.3g} counts off in {moved}", REMEDY
        )


def examine(context: Context, frames: Frames, moments: Moments, offset: Array) -> Mended | None:
    """The frames to use instead, if any is bad."""
    offset, damage = offset if isinstance(offset, float) else on_host(offset), context.damage
    verdict = judge(context, moments, float(np.mean(offset)))
    if verdict.may_jump and (moved := jumps.examine(context, frames, moments, offset, sure=True)):
        # The jump has made the frames look unlike, so they are judged again.
        return moved._replace(damage=dataclasses.replace(moved.damage, examined=damage.examined - {"frames"}))
    kept, warnings = leaving_out(damage, verdict.causes)
    corrected = verdict.baselines.any() or (verdict.gains != 1).any()

    def level(frame: np.ndarray, index: int) -> None:
        frame -= offset + verdict.baselines[index]
        frame /= verdict.gains[index]
        frame += offset

    if not corrected and len(kept) == len(verdict.gains):
        return None
    warnings += _corrections(damage, kept, verdict)
    damage = dataclasses.replace(
        damage.keeping(kept), gains=verdict.gains[kept], warnings=(*damage.warnings, *warnings)
    )
    return Mended(Derived(frames, kept, level if corrected else None), damage)
