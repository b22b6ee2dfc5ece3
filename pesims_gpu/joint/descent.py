"""The images of one piece, and one step of their fit: the specimen, the pattern and the haze.

    minimise  deviance(frames, model) / 2 + lambda(r) |grad sqrt(specimen)|^2 / 2

The smoothing has no setting. Where the estimate is rough the specimen evidently is, so lambda is a constant over the
local mean of that very term (MacKay's rule). Against it stands the camera's noise, so dim light is smoothed more.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..backends.scan import LABELS, Projection, Recording, ScanGrids, ScanModel
from ..optics import Optics
from ..planning.pieces import MARGIN, PieceGrids
from ..planning.tiles import rise
from . import pupil
from .light import FittedLight, KnownLight
from .nodes import Nodes
from .positive import Positive
from .subsets import Subsets

#: The steps of the specimen and the pattern. Both answer a smooth misfit, and momentum allows 4/3 between them.
SPECIMEN_STEP, PATTERN_STEP, HAZE_STEP = 0.75, 0.45, 0.9
#: Fine detail of the specimen is boosted by this over the modulated share of the light, up to the second figure.
BOOST, MOST_BOOST, PATTERN_BOOST = 5.0, 30.0, 3.0
#: The share of the fine grid's samples that the data determine, for each factor e by which they outweigh the
#: smoothing. The fall of the transfer function gives 0.05; simulations from 20 to 20,000 photons prefer more.
EVIDENCE = 0.09
#: The variance is raised by this share of the mean image's shot noise, so that the dark between spots, where the
#: PSF's tails are never quite right, does not outweigh all else.
TEMPERING = 0.1
#: The curvature is taken as at least this share of what it would be without background, because it is seldom renewed.
CAUTION = 0.2
#: The spacing of the haze's nodes and of the smoothing's, in PSF widths.
HAZE_SPACING, SMOOTHING_SPACING = 1.5, 3.0
#: A positive image cannot grow from nothing, so the start is raised by this share of its local mean.
FLOOR = 0.05
#: How far, in PSF widths, the light beyond known patterns reaches in.
RIM = 1.5
#: Haze is fitted if the start accounts for less than this share of the light.
IN_FOCUS = 0.85
#: With all frames in each step, and with subsets.
MOST_MOMENTUM = (0.97, 0.93)
#: The least and the most spacing of the nodes of each frame's own haze.
RESTLESS_SPACING = (1.3, 8.0)
#: A scan's grid beyond this many cutoffs is too faint in the frames to be fitted. Nearer, its notches are this deep.
GRID_REACH, NOTCH = 1.5, 1.5
#: A start that ignored the drift, or a blur of the optics, is itself blurred by these shares of them.
DRIFT_SMEAR, OPTICS_SMEAR = 0.35, 0.8


@dataclass(frozen=True)
class Microscope:
    """What all pieces of a field share. Lengths are in camera pixels, (y, x).

    Attributes:
        shifts: of the pattern against the specimen, in each frame.
        drifts: of the specimen, for each pair of frames.
        pupil: the terms of `joint.pupil`.
        subsets: for the early steps and the late ones.
        contrast: the light's variance over its squared mean, as the first steps find it.
        settled_contrast: the same at the end of the calibration.
        in_focus: the share of the light that follows the pattern.
        pedestal: see `KnownLight`.
        sparse: whether the light is seen only at a few objects, so that its sum must be evened out at each.
    """

    shifts: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    pupil: np.ndarray
    subsets: tuple[Subsets, Subsets]
    contrast: float = 1.0
    settled_contrast: float = 1.0
    in_focus: float = 1.0
    pedestal: float = 0.0
    sparse: bool = False

    @property
    def hazy(self) -> bool:
        return self.in_focus < IN_FOCUS


@dataclass(frozen=True)
class Camera:
    """A binned pixel's variance is dark + gain * signal, in a unit of `level` counts that keeps all sums near 1."""

    gain: float
    dark: float
    level: float


class Descent:
    def __init__(
        self,
        backend: Backend,
        optics: Optics,
        grids: PieceGrids,
        camera: Camera,
        microscope: Microscope,
        frames: Array,
        known: Array | None,
    ) -> None:
        """`frames` and `known` are binned, and the frames are in counts above the offset. Call `start_from` next."""
        self.backend, self.xp, self.optics, self.grids, self.camera = backend, backend.xp, optics, grids, camera
        self.operator = backend.scan_operator(ScanGrids(grids.extent, grids.fine, grids.data, optics.detection_cutoff))
        self.count, self.pairs = len(frames), np.arange((len(frames) + 1) // 2)
        self.subsets = microscope.subsets[0]
        self._record(frames, known is not None)
        self.light: FittedLight | KnownLight = (
            FittedLight(backend, grids, optics, microscope.shifts, microscope.contrast)
            if known is None
            else KnownLight(backend, grids, known, microscope.pedestal)
        )
        self._haze_nodes = Nodes(backend, grids, grids.data, HAZE_SPACING)
        self._smoothing_nodes = Nodes(backend, grids, grids.fine, SMOOTHING_SPACING)
        #: On the fine grid: 0 in the margin, and 1 from a little way into the recorded pixels.
        self.seen = fourier.outer(
            backend, *(rise((self._depth(axis, grids.fine) + MARGIN / 4) / 1.5) for axis in (0, 1))
        )
        self.haze: Array = None
        self.microscope, self.age, self.restraint = microscope, 0, 1.0
        #: Of a pixel at the last count, over the noise's variance.
        self.misfit = 1.0
        self.model = ScanModel(
            None, self.light.pattern, self.light.corners(microscope.shifts), microscope.gains, microscope.drifts,
            self.transfer(microscope.pupil), self.xp.zeros_like(self.recording.dark), None, self._scan(microscope),
        )  # fmt: skip

    def _record(self, frames: Array, known: bool) -> None:
        xp, grids, camera, layout = self.xp, self.grids, self.camera, self.operator.to_layout
        data = self.backend.zeros((2 * len(self.pairs), *grids.data))
        data[(slice(self.count), *grids.inside)] = frames
        data *= 1 / camera.level
        labels = np.zeros(grids.data)
        labels[grids.inside] = np.random.default_rng(0).integers(1, LABELS + 1, grids.recorded)
        self.inside, self.mean = self.backend.upload((labels > 0) * 1.0), data.sum(0) / self.count
        self.dark: Array = camera.dark
        if known:  # light from beyond the edge reaches the rim, and was not measured
            rim = 1 - fourier.outer(self.backend, *(rise(self._depth(axis, grids.data) / RIM) for axis in (0, 1)))
            self.dark = layout((0.3 * rim * self.mean) ** 2) + camera.dark
        dark = layout(TEMPERING * camera.gain * xp.maximum(self.mean, 0)) + self.dark
        self.recording = Recording(layout(data), self.count, layout(self.backend.upload(labels)), dark, camera.gain)

    def _depth(self, axis: int, shape: Shape) -> np.ndarray:
        """How far each sample of a grid lies inside the recorded pixels, in PSF widths."""
        grids = self.grids
        place = np.arange(shape[axis]) * (grids.extent[axis] / shape[axis]) - grids.before * grids.binning
        return np.asarray(np.minimum(place, grids.recorded[axis] * grids.binning - place) / grids.unit)

    def _scan(self, microscope: Microscope) -> np.ndarray:
        centred = microscope.shifts - microscope.shifts.mean(0)
        return np.asarray(centred / (np.sqrt((centred**2).mean()) + 1e-9))

    def transfer(self, terms: np.ndarray) -> Array:
        """The optics, and the binning."""
        grids, axes = self.grids, fourier.frequencies(self.grids.fine, self.grids.extent, half=False)
        down, across = (np.exp(2j * np.pi * np.outer(f, np.arange(grids.binning))).mean(1) for f in axes)
        passed = pupil.transfer(terms, self.optics, grids.fine, grids.extent) * np.outer(down, across)
        return self.backend.upload(passed.astype(self.backend.complex))

    def change(self, **parts: object) -> None:
        self.model = dataclasses.replace(self.model, **parts)  # type: ignore[arg-type]

    def adopt(self, microscope: Microscope) -> None:
        if microscope.pupil is not self.microscope.pupil:
            self.change(transfer=self.transfer(microscope.pupil))
        if isinstance(self.light, KnownLight) and microscope.pedestal != self.light.pedestal:
            self.light.set_pedestal(microscope.pedestal)
        if isinstance(self.light, FittedLight) and microscope.contrast != self.microscope.contrast:
            self.light.suit(microscope.contrast)
        self.microscope, corners = microscope, self.light.corners(microscope.shifts)
        self.change(corners=corners, gains=microscope.gains, drifts=microscope.drifts, pattern=self.light.pattern)

    def blurred(self, image: Array) -> Array:
        """An image of the fine grid as the camera would see it in even light."""
        backend, grids = self.backend, self.grids
        spectrum = backend.rfft2(image) * self.model.transfer[:, : grids.fine[1] // 2 + 1]
        return backend.irfft2(spectrum, grids.data, grids.fine)

    def start_from(self, image: Array, look_for_haze: bool) -> None:
        """`image` is on the fine grid, on any scale, and shows what is in focus. The rest of the mean is haze."""
        xp, nodes = self.xp, self._haze_nodes
        image = xp.maximum(self._smeared(image), 0)
        image = image + FLOOR * self._smoothing_nodes.mean(image, self.seen) + (2e-3 * image.mean() + 1e-20)
        image = image / image.mean()
        seen = self.blurred(image * xp.maximum(self.light.mean_over(self.microscope.shifts, self.model.gains), 0))
        scale = (xp.maximum(self.mean, 0).sum() + 1e-6) / (seen * self.inside).sum()
        if look_for_haze:
            ours, theirs = ((each - nodes.mean(each, self.inside)) * self.inside for each in (seen, self.mean))
            figures = xp.stack([(ours * theirs).sum(), (ours * ours).sum() * scale, (theirs * theirs).sum() / scale])
            both, own, other = self.backend.download(figures).tolist()
            # The less structure the two have in common, the more it rests on what was known before.
            trust, before = (
                float(rise(np.array(both / (math.sqrt(own * other) + 1e-30) - 0.4) / 0.35)),
                self.microscope.in_focus,
            )
            share = before + trust * (min(max(both / (own + 1e-30), 0.05), 1) - before)
            if self.microscope.hazy or share < IN_FOCUS:
                self.microscope = dataclasses.replace(self.microscope, in_focus=share)
                scale = scale * share
                self._set_haze(
                    nodes.gather((self.mean - scale * seen) * self.inside) / (nodes.gather(self.inside) + 1e-3)
                )
        self.specimen, self._notches = Positive(self.backend, image * scale), self._scan_grid()
        self.change(specimen=self.specimen.image)

    def smear(self) -> float:
        """In camera pixels: the scale below which a fit under the stated microscope has got the detail wrong."""
        travel = float(np.hypot(*np.ptp(self.microscope.drifts, axis=0)))
        return math.hypot(DRIFT_SMEAR * travel, OPTICS_SMEAR * pupil.softening(self.microscope.pupil) * self.grids.unit)

    def _smeared(self, image: Array) -> Array:
        sigma = self.smear()
        if sigma == 0:
            return image
        frequency = fourier.radial_frequency(self.backend, self.grids.fine, self.grids.extent)
        return fourier.filtered(self.backend, image, self.xp.exp(-2 * (math.pi * sigma * frequency) ** 2))

    def forget_detail(self) -> None:
        image = self.xp.maximum(self._smeared(self.specimen.image), 0)
        self.specimen = Positive(self.backend, image + FLOOR * self._smoothing_nodes.mean(image, self.seen))
        self.settle()

    def _scan_grid(self) -> Array:
        """A filter that stops the frequencies at which all the shifts agree, or None if the fit does not reach any.

        A grid at such a frequency could as well be part of the pattern, and there it belongs.
        """
        if isinstance(self.light, KnownLight):
            return None
        axes, shifts = fourier.frequencies(self.grids.fine, self.grids.extent), self.microscope.shifts
        down, across = (
            np.exp(2j * np.pi * np.outer(f, s)).astype(np.complex64) for f, s in zip(axes, shifts.T, strict=True)
        )
        frequency = np.hypot(axes[0][:, None], axes[1]) * self.grids.unit
        agreement = abs(down @ across.T / len(shifts)) ** 2 * rise((frequency - 0.4) / 0.2)
        if agreement[frequency < GRID_REACH].max() < 0.5:
            return None
        return self.backend.upload(1 - (NOTCH * agreement).clip(0, 1))

    def _set_haze(self, values: Array) -> None:
        self.haze = self.xp.maximum(values, 0)
        self.change(background=self.operator.to_layout(self._haze_nodes.spread(self.haze)))

    def measure_curvature(self) -> None:
        """Each step is safe for whichever subset has the most to say about a place."""
        xp, camera, subsets = self.xp, self.camera, self.subsets
        projection = Projection(0, 1 - CAUTION, CAUTION / (camera.gain + camera.dark), held_out=False)
        specimen: Array = 0
        pattern: Array = 0
        for pairs in subsets:
            sums, scale = (
                self.operator.project(self.model, self.recording, pairs, projection),
                len(self.pairs) / len(pairs),
            )
            specimen = xp.maximum(sums.specimen * scale, specimen)
            if isinstance(self.light, FittedLight):
                pattern = xp.maximum(self.light.to_source(sums.pattern) * scale, pattern)
        self.specimen.curvature = specimen + (0.02 * specimen.mean() + 1e-20)
        if isinstance(self.light, FittedLight):
            self.light.source.curvature = pattern + (0.01 * pattern.mean() + 1e-20)
            self.light.source.boost = max(self.restraint * PATTERN_BOOST - 1, 0.0)

    def _choose_boost(self) -> None:
        """Light of low contrast needs more. But while the model's own errors show, boosting would only amplify them."""
        contrast = self.microscope.contrast
        more = min(BOOST / (contrast + 1e-6), MOST_BOOST - BOOST)
        boost = BOOST + min(more, 2) + max(more - 2, 0) / max(self.misfit, 1) ** 2
        self.specimen.boost = (max(self.restraint * boost - 1, 0) * self.seen).ravel()

    def measure_smoothing(self) -> None:
        self._choose_boost()
        xp, root, nodes, specimen = self.xp, self.specimen.root, self._smoothing_nodes, self.specimen
        # Even a featureless specimen is allowed to change by a tenth over a PSF width.
        roughness = sum((xp.roll(root, 1, axis) - root) ** 2 for axis in (0, 1)) + 6e-4 * root * root
        roughness = nodes.means(roughness, self.seen)
        samples, contrast = math.prod(self.grids.data) / math.prod(self.grids.fine), self.microscope.contrast
        pull = nodes.means(specimen.curvature, self.seen) * (2 * samples * contrast / (1 + contrast))
        # The data determine more of the samples the further they outweigh the smoothing: solve for both.
        weight = EVIDENCE / roughness
        for _ in range(3):
            weight = EVIDENCE * xp.log(1.5 + pull / weight) / roughness
        boost = specimen.boost.reshape(root.shape) + 1
        self._stiffness = boost / (nodes.spread(samples / (2 * SPECIMEN_STEP * weight)) * specimen.curvature)

    def _step_haze(self, descent: Array) -> None:
        nodes, camera = self._haze_nodes, self.camera
        weight = self.count * self.inside / (camera.dark + camera.gain * self.xp.maximum(self.mean, 0))
        curvature = nodes.gather(weight)
        move = nodes.gather(self.operator.from_layout(descent)) / (curvature + 0.01 * curvature.mean())
        # It takes its own share of the light's step, as the specimen does.
        share = (self.haze / (nodes.gather(self.mean) / (nodes.gather(self.inside) + 1e-3)).clip(1e-6, None)).clip(
            0.1, 1
        )
        self._set_haze(self.haze + HAZE_STEP * share * move)

    def follow_haze(self) -> None:
        """Haze is not quite steady, and a slow change of it would pass for a grid in the specimen, at one of the
        pattern's harmonics. So each frame's own smooth residual is taken out of it.
        """
        # The nodes must not be able to follow a lattice, whose period is about the extent of its scan.
        spacing = float(np.clip(np.ptp(self.microscope.shifts, axis=0).max() / 3 / self.grids.unit, *RESTLESS_SPACING))
        nodes, operator, frames = (
            Nodes(self.backend, self.grids, self.grids.data, spacing),
            self.operator,
            self.recording.frames,
        )
        weight = self.inside / (self.camera.dark + self.camera.gain * self.xp.maximum(self.mean, 0))
        runs, total = [self.pairs[start : start + 2] for start in self.pairs[::2]], nodes.gather(weight)

        def residual(run: np.ndarray) -> Array:
            own = frames[2 * run[0] : 2 * run[-1] + 2] - operator.predict(self.model, run)
            return nodes.gather(operator.from_layout(own) * weight) / (total + 1e-3 * total.mean())

        values = self.xp.concatenate(list(self.backend.map(residual, runs)))[: self.count]
        values -= values.mean(0)

        def subtract(first: int) -> None:
            part = values[first : first + 4]
            frames[first : first + len(part)] -= operator.to_layout(nodes.spread(part))

        list(self.backend.map(subtract, range(0, self.count, 4)))

    def step(self, held_out: bool, pattern_only: bool = False) -> Array:
        """Returns the misfits before the step, of the pixels that were fitted and of those that can be held out."""
        subsets = self.subsets
        pairs = subsets[self.age % len(subsets)]
        sums = self.operator.project(self.model, self.recording, pairs, Projection(1, -1, 0, held_out))
        scale, momentum = (
            len(self.pairs) / len(pairs) * self.restraint**0.5,
            min(self.age / (self.age + 2), MOST_MOMENTUM[len(subsets) > 1]),
        )

        def step_specimen() -> None:
            self.specimen.step(sums.specimen, SPECIMEN_STEP * scale, momentum, self._stiffness, self._notches)

        def step_pattern() -> None:
            if isinstance(self.light, FittedLight):
                self.light.step(
                    sums.pattern, (1 if pattern_only else PATTERN_STEP) * scale, momentum, bold=pattern_only
                )

        actions = [step_pattern] if pattern_only else [step_specimen, step_pattern]
        list((self.backend.map if self.specimen.image.size > 40_000 else map)(lambda action: action(), actions))
        if self.haze is not None and not pattern_only:
            self._step_haze(sums.background * scale)
        self.change(specimen=self.specimen.image, pattern=self.light.pattern)
        self.age += 1
        return sums.misfits

    def settle(self) -> None:
        self.specimen.settle()
        if isinstance(self.light, FittedLight):
            self.light.settle()
        self.change(specimen=self.specimen.image, pattern=self.light.pattern)
        self.age = 0

    def _moments(self) -> tuple[Array, Array]:
        """The light's mean and variance over the frames."""
        shifts = self.microscope.shifts
        mean, square = (self.light.mean_over(shifts, np.ones(len(shifts)), power) for power in (1, 2))
        return mean, self.xp.maximum(square - mean * mean, 0)

    def contrast(self) -> float:
        """Where the specimen is."""
        (mean, variance), weight = self._moments(), self.specimen.image * self.seen
        return float((weight * variance).sum() / ((weight * mean * mean).sum() + 1e-30)) + 1e-6

    def level(self) -> Array:
        """A smooth factor may sit in the specimen or in the pattern. The light is taken to sum evenly.

        But haze cannot be told from an even part of the light. Then only the light's changes are measured, and its
        contrast is taken to be the same everywhere.
        """
        if isinstance(self.light, KnownLight):
            return 1.0
        (mean, variance), weight = self._moments(), self.specimen.image * self.seen
        if self.haze is None:
            level = mean if self.microscope.sparse else self._smoothing_nodes.mean(mean, weight)
        else:
            level = self.xp.sqrt(self._smoothing_nodes.mean(variance, weight) / self.microscope.settled_contrast)
        return self.xp.maximum(level * float(self.microscope.gains.mean()), 1e-6)
