"""What was gathered, as views of one box. With H_d the detection's transfer at depth d, they see the specimen through

the mean      H_d(q)
a band        H_d(q + k) profile_k(d), once it is moved back by its wave k
a section     sum_k light_d(k) H_0(q - k) H_d(q - k), over the same at d = 0
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..arrays import Array
from ..backends import fourier
from ..joint import tuning
from ..optics.focus import Focus
from .box import Box
from .gathering import Gathered
from .solver import Solver, View

#: Below `FAR` cutoffs, a frame holds light from beyond a box's reach, with `FAR_POWER` times the noise's power.
FAR, FAR_POWER = 0.05, 10.0
#: Below `HAZE` cutoffs, a section has lost light to the haze, with `HAZE_POWER` times the noise's power.
HAZE, HAZE_POWER = 0.1, 2.0
#: No PSF is right to better than this share of the specimen's detail, so no view is weighed as if it were.
LEAST_ERROR = 0.015
#: In PSF widths: the rim in which a band shows the field's edge, and the spacing of the nodes of a wave's phase.
RIM, PHASE_SPACING = 0.5, 8.0
#: The weight of the planes around it in the phase of a plane's wave.
NEIGHBOURS = 0.5


@dataclass(frozen=True)
class VolumeModel:
    """How this volume's views see its specimen, in every box alike.

    Attributes:
        unit: the counts that the specimen's detail amounts to.
        level: the mean's usual counts.
        profiles: (waves, 3), complex: how much of each wave is even in depth, and follows the cosine and the sine of
            its beat with a beam along the axis.
        section: the factor on the sections that gives counts, and their weight.
    """

    focus: Focus
    unit: float
    level: float
    profiles: np.ndarray | None = None
    section: tuple[float, float] | None = None


def plane_phases(products: np.ndarray) -> np.ndarray:
    """The phasor of each plane that makes its row of (planes, any) most like the others. Their mean phase is 0.

    A plane with little in focus follows its neighbours.
    """
    own = products @ np.linalg.svd(products, full_matrices=False)[2][0].conj()
    own = own + NEIGHBOURS * scipy.ndimage.gaussian_filter1d(own, 1.5, mode="constant") + 1e-3 * own.mean()
    return np.asarray(np.exp(1j * np.angle(own * own.sum().conj())))


def _far(frequency: np.ndarray) -> np.ndarray:
    return np.asarray(FAR_POWER * np.exp(-((frequency / FAR) ** 2)))


class Views:
    def __init__(self, box: Box, gathered: Gathered, model: VolumeModel) -> None:
        self.box, self.gathered, self.model, self._upload = box, gathered, model, box.backend.upload
        self._table, self.waves = self._mean_table(model.focus), gathered.waves
        span, camera = box.block[0], gathered.camera
        gains = np.pad(gathered.gains[span.start :][: span.length], box.reach, "edge")
        self._scale = self._upload(1 / (gains[:, None, None] * model.unit))
        self._mean = self._fetch(gathered.mean)
        samples = np.prod(box.grids.fine) / np.prod(box.grids.extent) / model.unit**2
        #: Of a frame's noise on the box's grid: the usual one, and each sample's.
        self._usual = float((camera[0] + camera[1] * model.level) * samples)
        counts = box.xp.maximum(self._mean / self._scale, 0.1 * model.level)
        self._variance = (camera[0] + camera[1] * counts) * (self._scale * model.unit) ** 2 * float(samples)

    def _mean_table(self, focus: Focus) -> np.ndarray:
        tables = [focus.transfer(self.box.depths + each) for each in self.gathered.depths]
        return np.asarray(np.average(tables, 0, self.gathered.shares), tables[0].dtype)

    def _depths(self, index: int) -> np.ndarray:
        """As the set of one wave saw them."""
        return np.asarray(self.box.depths + self.gathered.depths[self.gathered.sets[index]])

    def _fetch(self, images: np.ndarray) -> Array:
        return self.box.fetch(images, self.gathered.mean.shape) * self._scale

    def _weighed(self, image: Array, filter: Array, noise: np.ndarray, rim: float, smooth: np.ndarray) -> View:
        """`noise` is each plane's, as in `Gathered`."""
        share = float(np.median(noise[np.isfinite(noise)])) if np.isfinite(noise).any() else 1.0
        usual = self._usual * share + LEAST_ERROR**2
        trust = self.box.recorded(share / noise, rim) * usual / (self._variance * share + LEAST_ERROR**2)
        return View(image, trust, 1 / usual, filter, smooth)

    def mean(self, focus: Focus | None = None) -> View:
        box, table = self.box, self._table if focus is None else self._mean_table(focus)
        filter, smooth = box.filter(box.looked_up(table, box.frequency)), _far(box.frequency)
        return self._weighed(self._mean, filter, self.gathered.noise[0], 0, smooth)

    def section(self, factor: float, weight: float) -> View:
        """Scans and speckle reach the specimen through the same pupil, so their contrast fades in depth as its does."""
        box, backend, optics, fit = self.box, self.box.backend, self.model.focus.optics, self.gathered.reference.fit
        assert self.gathered.sections is not None
        ideal = self.model.focus.ideal.transfer(box.depths)
        ratio = optics.detection_cutoff / optics.illumination_cutoff
        light = box.looked_up(ideal, box.frequency * ratio) * self._upload((box.frequency > HAZE) * 1.0)
        if self.is_explicit:  # its own pattern is the other factor of its covariance
            light = light * light[0]
        seen = box.looked_up(self._table * ideal[0], box.frequency)
        one, other = (backend.irfft2(each.astype(backend.complex), box.grids.fine) for each in (light, seen))
        kernel = backend.rfft2(one * other).real
        # A fit restores all that it sees, and a linear method only part.
        passed = (box.frequency < 1 + 1 / ratio) * np.exp(-0.5 * box.frequency**2 * (fit is None))
        kernel = kernel / (abs(kernel[0]) + 1e-4 * kernel[0, 0, 0]) * self._upload(passed)
        image, smooth = self._fetch(self.gathered.sections) * factor, np.exp(-((box.frequency / HAZE) ** 2))
        return View(
            image, box.recorded(self.gathered.has_section * 1.0), weight, box.filter(kernel), HAZE_POWER * smooth
        )

    @property
    def is_explicit(self) -> bool:
        return (fit := self.gathered.reference.fit) is not None and fit.light != "speckle"

    @property
    def is_sharp(self) -> bool:
        return self.is_explicit and getattr(self.gathered.reference.fit, "contrast", 0) > tuning.LOW_CONTRAST

    def band(self, index: int) -> tuple[Array, Array, Array]:
        """Moved back by its wave; where it can be believed; and H_d(q + k), on whole spectra."""
        box, wave = self.box, self.waves[index]
        real, imaginary = map(self._fetch, self.gathered.bands[index])
        down, across = (np.exp(-2j * np.pi * k * r) for k, r in zip(wave, box.positions(), strict=True))
        image = (real + 1j * imaginary) * self._upload(np.outer(down, across).astype(box.backend.complex))
        where = box.recorded(np.isfinite(self.gathered.noise[1 + index]) * 1.0, 2 * RIM)
        return (
            image,
            where,
            box.looked_up(self.model.focus.transfer(self._depths(index)), box.frequencies(wave, half=False)),
        )

    def shapes(self, index: int) -> np.ndarray:
        """(3, depths): those of `VolumeModel.profiles`. A wave that no axial beam can make has only the first."""
        focus, frequency = self.model.focus, float(np.hypot(*self.waves[index]))
        turns = 2 * np.pi * focus.lag(frequency / focus.optics.detection_cutoff, focus.optics.excitation_nm)
        possible = frequency < 0.6 * focus.optics.illumination_cutoff
        beats = (possible * each(turns * self._depths(index)) for each in (np.cos, np.sin))
        return np.array([np.ones(len(self.box.depths)), *beats])

    def expected(self, spectrum: Array, transfer: Array, profile: np.ndarray) -> Array:
        """A band, from the specimen's `whole_spectrum`."""
        box = self.box
        kernel = transfer * self._upload(profile.astype(box.backend.complex)[:, None, None])
        return box.backend.fft2(box.planes_of(spectrum * box.filter(kernel)), inverse=True)

    def whole_spectrum(self, specimen: Array) -> Array:
        return self.box.along_z(self.box.backend.fft2(specimen.astype(self.box.backend.complex)))

    def _in_phase(self, image: Array, where: Array, expected: Array) -> Array:
        """Waves bend across the field, and creep from plane to plane. The mean's solution shows by how much."""
        box, product = self.box, image.conj() * expected * where
        nodes = box.nodes(box.grids.fine, PHASE_SPACING)
        real, imaginary = box.backend.fetch(
            *(nodes.gather(box.xp.ascontiguousarray(each)) for each in (product.real, product.imag))
        )
        turns = plane_phases((sums := real + 1j * imaginary).reshape(len(sums), -1))[:, None, None]
        sums = (sums * turns.conj()).sum(0)
        real, imaginary = (nodes.spread(self._upload(each + 0.05 * each.mean())) for each in (sums.real, sums.imag))
        across = (real + 1j * imaginary) / (box.xp.hypot(real, imaginary) + 1e-30)
        return image * across * self._upload(turns.astype(box.backend.complex))

    def _folded(self, spectra: Array) -> Array:
        """Those of a wave plus those of its opposite, as half spectra."""
        (height, width), half = spectra.shape[-2:], spectra.shape[-1] // 2 + 1
        rows, columns = -np.arange(height) % height, -np.arange(half) % width
        return spectra[..., :half] + fourier.take(self.box.backend, spectra, rows, columns).conj()

    def bands(self, solver: Solver) -> Iterator[View]:
        """Waves of one shape in depth see different lateral frequencies, so they make one view, with white noise."""
        box, backend, profiles = self.box, self.box.backend, self.model.profiles
        assert profiles is not None
        spectrum = self.whole_spectrum(solver.specimen)
        beats = np.linalg.norm(profiles[:, 1:], axis=1) > abs(profiles[:, 0])
        for group in filter(len, (np.flatnonzero(beats), np.flatnonzero(~beats))):
            images = kernel = energy = backend.zeros(box.grids.fine)
            for index in group.tolist():
                (image, where, transfer), profile = self.band(index), profiles[index] @ self.shapes(index)
                image = self._in_phase(image, where, self.expected(spectrum, transfer, profile))
                strength = box.xp.sqrt((transfer * transfer).sum(0)) * float(abs(profile).max())
                images = images + backend.fft2(image) * strength
                kernel = kernel + transfer * strength * self._upload(profile.astype(backend.complex)[:, None, None])
                energy = energy + strength * strength
            norm = 1 / box.xp.sqrt(self._folded(energy) + 1e-3 * energy.max() + 1e-30)
            image, noise = backend.irfft2(self._folded(images) * norm, box.grids.fine), self.gathered.noise[1 + group]
            far = np.sum([_far(box.frequencies(k)) for k in (*self.waves[group], *-self.waves[group])], 0)
            yield self._weighed(image, box.filter(self._folded(kernel) * norm), noise.max(0), RIM, far)
