"""Measuring a `ReducedModel` on one stack, which also shows whether the calibrated waves are in it."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..backends import fourier
from ..backends.bands import BLOCK
from ..joint.field import Field
from ..planning import fit_tiles
from ..planning.grids import fast_length
from ..planning.tiles import Tile
from . import brightness, envelopes, residual, spectra, tracking
from .framewise import ScanPattern
from .model import LEAST_SIGNIFICANCE, ReducedModel
from .separation import Separator
from .source import Source
from .tile import RADII, ReducedTile, Reducer, Weights
from .unmixing import sets_of
from .waves import Exposure, PlaneWaves

#: In PSF widths: the side of the tile whose spectra are measured, those of the patches that are tried, and a cell's.
REGION, PATCHES, CELL = 64.0, (28.0, 48.0, 80.0), 4.0
#: The smallest patch is taken that shows the phases this many times as well as later stacks need.
SPARE = 2.5
#: Each set must have a wave that follows the central band by this many standard errors. Wrong waves reach 3.
CONFIRMED = 4.0
#: In dim light the weakest set may fall short of that, down to this share of the best. On real stacks it has a third.
WEAKEST = 0.2
#: Waves that should show by fewer standard errors than this may fail to. No search could find others there.
TELLING = 8.0
#: In cutoffs. A frequency that is off by more than this is not the calibration's.
#: A calibration's own error is under a third of it.
SAME_WAVE = 0.015
#: In radians rms. If the phase steps differ by more from the calibrated ones, the envelopes are measured again.
OTHER_STEPS = 0.25
#: A pattern that was fitted in haze has taken up the model's errors, so the residual does not show them. The
#: regularizer at the cutoff is then at least this share of the light's contrast. Set on the real stacks.
PATTERN_DOUBT = 0.1
#: Under a pattern of less contrast, as a random mask has, the frames' changes are too weak to stand in for the mean.
SECTIONING_CONTRAST = 0.3


@dataclass(frozen=True)
class Measurement:
    """`is_confirmed` says whether the light shows in the frames. If they are `too_dim`, it could not have."""

    model: ReducedModel
    exposure: Exposure
    is_confirmed: bool = True
    too_dim: bool = False

    @property
    def is_complete(self) -> bool:
        """Whether the light is plane waves, and every frame adds to a band."""
        return isinstance(self.model.light, PlaneWaves) and bool(self.model.light.phasors.any(1).all())


def _region(field: Field, side: float) -> Tile:
    """Of a size that transforms quickly, unless the field is hardly larger."""
    optics, shape = field.context.optics, field.stack.shape
    size = fit_tiles.binning(optics)
    length = size * fast_length(side / optics.detection_cutoff / size)
    return field.most_structured(*(n // size * size if n < 1.2 * length else length for n in shape))


def _variance(field: Field, mean: np.ndarray) -> float:
    return field.camera.dark + field.camera.gain * max(float(mean.mean()), 0)


def _mean_power(field: Field, source: Source, tile: ReducedTile) -> tuple[np.ndarray, float]:
    """Of the mean image, and the noise's power that it is over."""
    backend, ((frames, offset),) = tile.backend, source.tiles([tile.bounds])
    (mean,) = backend.fetch(backend.total(backend.as_real(frames)))
    mean = (mean / len(frames) - offset) / field.camera.level
    noise = spectra.noise_power(tile, _variance(field, mean))
    padded = tile.padded(mean, backend.host)
    return spectra.mean_power(tile, backend.host.rfft2(padded, tile.band), noise), noise


def _with_envelopes(
    field: Field, source: Source, model: ReducedModel, light: PlaneWaves, exposure: Exposure, power: np.ndarray
) -> tuple[PlaneWaves, np.ndarray]:
    """And by how many standard errors each set shows its waves. It is 0 if they have other frequencies."""
    context, shape, cutoff = field.context, field.stack.shape, model.optics.detection_cutoff
    cell = max(round(min(CELL / cutoff, math.sqrt(math.prod(shape)) / 5)), 1)
    cells, everything = tuple(max(round(n / cell), 1) for n in shape), source.layout(linear=True)
    first = ReducedTile(context.backend, model.optics, everything[0], model.pupil, light.finest)
    filters = [
        first.table(each)
        for each in spectra.detail_filters(first.otf, first.radius, power, len(light.phasors), light.coarsest / cutoff)
    ]

    def sums_of(bounds: Tile, frames: np.ndarray, offset: float) -> np.ndarray:
        separator = Separator(first.moved_to(bounds), light, model.weights)
        bands = separator.bands(frames, offset, field.camera.level, exposure)
        return envelopes.cell_sums(separator, bands, filters[0], filters[1], cell, cells)

    found = list(map(envelopes.envelope, np.asarray(sum(source.each_tile(everything, sums_of)))))
    slopes = np.array([each.slope for each in found]) / cell
    significance = np.array([each.significance for each in found])
    phasors = (
        np.array([each.phasors for each in found]) * np.exp(-1j * np.pi * (cell - 1) * slopes.sum(1))[:, None, None]
    )
    held = sets_of(light.phasors).T @ abs(light.phasors) > 0
    leading = np.where(held, significance, -np.inf)[held.any(1)].argmax(1)
    light = dataclasses.replace(light, waves=light.waves + slopes, envelopes=phasors, cell=cell)
    return light, significance[leading] * (np.hypot(*slopes[leading].T).max() < SAME_WAVE * cutoff)


def _verdict(shown: np.ndarray, expected: float) -> tuple[bool, bool]:
    """Whether the waves are confirmed, and if not, whether the frames are too dim to tell.

    A dim specimen may have no line across one angle. Then the other angles speak for it.
    """
    if shown.max() > CONFIRMED and shown.min() > min(CONFIRMED, WEAKEST * shown.max()):
        return True, False
    return False, bool(expected < TELLING or (np.median(shown) > CONFIRMED > WEAKEST * shown.max()))


def _with_beams(light: PlaneWaves, blocks: np.ndarray, cutoff: float) -> PlaneWaves:
    """`blocks` have equal gains."""
    sets = sets_of(light.phasors)
    beams = brightness.beams_of(blocks, sets, BLOCK * cutoff)[(abs(light.phasors).T @ sets).argmax(1)]
    for axis in (1, 2):
        centres = (np.arange(light.envelopes.shape[axis]) + 0.5) * light.cell
        beams = beams.take((centres // BLOCK).astype(int), axis, mode="clip")
    return dataclasses.replace(light, envelopes=light.envelopes * beams)


def _tracked(
    field: Field,
    source: Source,
    tile: ReducedTile,
    model: ReducedModel,
    light: PlaneWaves,
    gains: np.ndarray,
    power: np.ndarray,
) -> tuple[tracking.Patch, tracking.Tracked]:
    """On the smallest patch that shows the phases well, or on the largest."""
    backend, size, cutoff = field.context.backend, tile.grids.binning, model.optics.detection_cutoff
    for side in PATCHES:
        bounds = _region(field, side)
        extent = bounds[0].length, bounds[1].length
        shape = extent[0] // size, extent[1] // size
        carriers = light.carriers(*(span.start + size * np.arange(n) for span, n in zip(bounds, shape, strict=True)))
        radius = fourier.radial_frequency(backend.host, shape, extent) / cutoff
        filters = spectra.detail_filters(
            tile.otf_on(model.pupil, shape, extent), radius, power, len(gains), light.coarsest / cutoff
        )
        patch = tracking.Patch(bounds, np.stack([carriers.real, carriers.imag], 1).reshape(-1, *shape), *filters)
        ((frames, offset),) = source.tiles([bounds])
        found = tracking.track(
            backend.host, patch, backend.fetch(backend.as_real(frames))[0] - offset, gains, light, field.camera
        )
        if found.significance > SPARE * LEAST_SIGNIFICANCE or min(np.subtract(field.stack.shape, extent)) < size:
            break
    return patch, found


def _under_waves(
    field: Field, source: Source, tile: ReducedTile, model: ReducedModel, blocks: np.ndarray, power: np.ndarray
) -> Measurement:
    calibrated = model.light
    assert isinstance(calibrated, PlaneWaves)
    gains = brightness.gains_of(blocks, sets_of(calibrated.phasors))
    calibrated = dataclasses.replace(calibrated, gains=gains)
    exposure = calibrated.exposed(gains, np.zeros((len(gains), 2)))
    for _ in range(2):
        light, shown = _with_envelopes(field, source, model, calibrated, exposure, power)
        light = _with_beams(light, blocks / gains[:, None, None], model.optics.detection_cutoff)
        patch, found = _tracked(field, source, tile, model, light, gains, power)
        # The whole field has fixed what the frames of a set share, better than the patch can.
        exposure = light.exposed(gains, found.scatter)
        turns = np.angle(exposure.phasors * light.phasors.conj())
        if np.average(turns**2, weights=abs(light.phasors) * light.modulation**2) < OTHER_STEPS**2:
            break
    is_trackable = found.significance > LEAST_SIGNIFICANCE
    model = dataclasses.replace(
        model,
        light=light,
        patch=patch if is_trackable else None,
        significance=found.significance,
        rest=found.shifts - found.scatter,
    )
    return Measurement(model, exposure, *_verdict(shown, found.expected))


def _misfit(field: Field, source: Source, reducer: Reducer, exposure: Exposure, solution: np.ndarray) -> float:
    tile, ((frames, offset),) = reducer.tile, source.tiles([reducer.tile.bounds])
    reduced = reducer.reduce(frames, offset, field.camera.level, exposure)
    sums = tile.backend.fetch(*residual.moments(tile, reduced, reducer.misfits(reduced, tile.table(solution)), None))
    size = (tile.bounds[0].length, tile.bounds[1].length)
    alone = fit_tiles.lone_tile(size, size, tile.optics)
    return float(residual.residual_of([alone], sums, tile.grids.binning, len(frames), field.camera).misfit.mean())


def _weighed(field: Field, source: Source, tile: ReducedTile, measured: Measurement, noise: float) -> ReducedModel:
    """With the weight that haze leaves the central band, and with Wiener's regularizer."""
    model, backend, ((frames, offset),) = measured.model, tile.backend, source.tiles([tile.bounds])
    reducer = model.reducer(backend, tile.bounds)
    tile, parts = reducer.tile, reducer.parts(frames, offset, field.camera.level, measured.exposure)
    first, own, second, other = map(backend.download, parts)
    radius = tile.radius_on(tile.grids.fine)
    haze, central, light = 0.0, Weights.plain().central, model.light
    if isinstance(light, PlaneWaves) or (light.is_hazy and light.contrast > SECTIONING_CONTRAST):
        haze, central = spectra.haze(radius, (first, own), (second, other), noise)
    share = tile.profile(central, tile.grids.fine)
    spectrum, gain = share * first + second, (share * own + other).clip(1e-12)
    weights = dataclasses.replace(
        model.weights, central=central, regularizer=spectra.regularizer(radius, spectrum, gain, noise, 1)
    )
    regularizer, spikes = tile.profile(weights.regularizer, tile.grids.fine).clip(1e-20), weights.spikes
    if isinstance(light, PlaneWaves):
        waves, power = np.r_[light.waves, light.other_waves], abs(spectrum) ** 2 / gain / noise
        spikes = spectra.spikes(tile, waves, power, 1 + gain / regularizer)
    else:  # its misfits are those of its own solution
        reducer = dataclasses.replace(model, weights=weights).reducer(backend, tile.bounds)
    misfit = max(_misfit(field, source, reducer, measured.exposure, spectrum / (gain + regularizer)), 1)
    share = spectra.notch(tile, spikes)
    # Spikes would pass for the specimen's own fine detail.
    regularizer = spectra.regularizer(radius, share * spectrum, share * gain, noise, misfit)
    if isinstance(light, ScanPattern) and light.is_hazy:
        regularizer = np.maximum(regularizer, PATTERN_DOUBT * light.contrast * RADII**2)
    weights = dataclasses.replace(weights, regularizer=regularizer, spikes=spikes, misfit=misfit)
    return dataclasses.replace(model, haze=haze, weights=weights)


def measure(
    field: Field,
    source: Source,
    terms: np.ndarray,
    light: PlaneWaves | ScanPattern,
    earlier: ReducedModel | None,
    keeps_weights: bool = False,
) -> Measurement:
    """`terms` are the pupil's, under the field's optics.

    So that images compare, an `earlier` model lends its weights if it had about as much light, or if `keeps_weights`.
    """
    context, blocks = field.context, source.block_statistics()[0]
    tile = ReducedTile(context.backend, context.optics, _region(field, REGION), terms, light.finest)
    power, noise = _mean_power(field, source, tile)
    weights = dataclasses.replace(
        Weights.plain(), side=spectra.side_weight(power), widefield=(field.widefield.beta, 1 / field.widening)
    )
    model = ReducedModel(context.optics, terms, light, weights, 0.0, blocks.mean(0))
    if isinstance(light, PlaneWaves):
        found = _under_waves(field, source, tile, model, blocks, power)
    else:
        found = Measurement(
            model, Exposure(brightness.gains_of(blocks, sets_of(light.phasors)), light.phasors, 0 * light.shifts)
        )
    if earlier is not None and (keeps_weights or earlier.is_as_bright(model.scene)):
        model = dataclasses.replace(found.model, weights=dataclasses.replace(earlier.weights), haze=earlier.haze)
    else:
        model = _weighed(field, source, tile, found, noise)
    return dataclasses.replace(found, model=model)
