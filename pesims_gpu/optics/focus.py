"""How the microscope sees in depth. Light leaves a round pupil, and a defocus z delays it by the exact path:

    psf_z = |FT(pupil(r) exp(2 pi i z sqrt(n^2 - (NA r)^2) / wavelength + i aberration(r)))|^2

Depths are in planes, and frequencies in cutoffs. All of this is small, and runs on the host.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special

from ..errors import SettingsError
from . import MeasuredPsf, Optics, nanometres, positive
from .pupil import Pupil, wavefront

STATED = Pupil()
#: Of a transfer function's table, from 0 to the cutoff.
FREQUENCIES = np.linspace(0, 1, 129)
#: Along each axis of the pupils' overlap. That resolves a defocus of 60 waves at the rim.
NODES = 48
#: Planes this many axial widths away still show in an image's detail.
REACH = 2.0
#: In axial widths: a step above `COARSEST` leaves the planes nothing in common, and one above `COARSE` loses detail.
COARSEST, COARSE = 1.0, 0.5
#: A bead is fitted within `BEAD_RADIUS` PSF widths, and the model may miss it by the share `BEAD_MISFIT`.
BEAD_RADIUS, BEAD_MISFIT = 3.0, 0.35


def z_step(given: object) -> float:
    """Its sign does not matter, since the aberration's is learnt."""
    return nanometres("z step", abs(float(given)) if isinstance(given, numbers.Real) else given, 10, 1e5)


@dataclass(frozen=True)
class Focus:
    """Of the `pupil`, it takes what is round and shows through focus: the aperture and the spherical aberration."""

    optics: Optics
    z_step_nm: float
    refractive_index: float
    pupil: Pupil = STATED

    @staticmethod
    def stated(optics: Optics, z_step_nm: object, refractive_index: object) -> Focus:
        if z_step_nm is None:
            raise SettingsError("the z step is missing; give the distance between planes in nanometres")
        if refractive_index is None:
            raise SettingsError(
                "the refractive index is missing; give the immersion's: 1 for air, 1.33 for water, 1.52 for oil"
            )
        step, index = z_step(z_step_nm), positive("the refractive index", refractive_index)
        if not max(optics.na, 1) <= index <= 1.8:
            raise SettingsError(
                f"the refractive index is {index:g}, but an NA of {optics.na:g} needs {max(optics.na, 1):g} to 1.8; "
                "give the immersion's: 1 for air, 1.33 for water, 1.52 for oil"
            )
        focus = Focus(optics, step, index)
        if step > COARSEST * focus.axial_width_nm:
            raise SettingsError(
                f"the z step is {step:g} nm, but the focus is only {focus.axial_width_nm:.0f} nm deep, so a volume "
                f"would gain nothing; reconstruct plane by plane, or record steps of {focus.best_step_nm:.0f} nm"
            )
        return focus

    @property
    def axial_cutoff(self) -> float:
        """Of a widefield image, in cycles per plane."""
        return self.lag(0.5)

    def lag(self, frequency: float, wavelength_nm: float | None = None) -> float:
        """The cycles per plane by which a beam that crosses the axis at this frequency falls behind one along it."""
        wavelength, index = wavelength_nm or self.optics.wavelength_nm, self.refractive_index
        sine = min(frequency * wavelength / self.optics.resolution_nm, index)
        return (index - math.sqrt(index**2 - sine**2)) * self.z_step_nm / wavelength

    @property
    def axial_width_nm(self) -> float:
        """The widefield PSF's, at half its height."""
        return 0.88 * self.z_step_nm / self.axial_cutoff

    @property
    def best_step_nm(self) -> float:
        """It samples twice the widefield's axial band."""
        return self.z_step_nm / self.axial_cutoff / 4

    @property
    def reach(self) -> int:
        return math.ceil(REACH * self.axial_width_nm / self.z_step_nm - 0.25)

    @property
    def ideal(self) -> Focus:
        return Focus(self.optics, self.z_step_nm, self.refractive_index)

    @property
    def reversed(self) -> Focus:
        return self.changed(spherical=-self.pupil.spherical, secondary_spherical=-self.pupil.secondary_spherical)

    def changed(self, **terms: float) -> Focus:
        return dataclasses.replace(self, pupil=self.pupil._replace(**terms))

    def _phases(self, r2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At squared radii of the pupil: that of one plane's defocus, and the aberration's."""
        along = np.sqrt((self.refractive_index**2 - (self.optics.na * self.pupil.aperture) ** 2 * r2).clip(0))
        aberration = wavefront((0, 0, 0, 0, 0, *self.pupil[-2:]), 0, np.sqrt(r2))
        return 2 * np.pi * self.z_step_nm / self.optics.wavelength_nm * along, aberration

    def transfer(self, depths: np.ndarray) -> np.ndarray:
        """(depths, `FREQUENCIES`). It is real, because the PSF is round."""
        return _transfer(self, tuple(depths.tolist()))

    def psf(self, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(depths, radii), with radii in PSF widths. It is 1 at the centre of an ideal one."""
        r2 = (np.arange(4 * NODES) + 0.5) / (4 * NODES)
        defocus, aberration = self._phases(r2)
        rings = scipy.special.j0(np.pi * self.pupil.aperture * np.outer(np.sqrt(r2), radii))
        return np.asarray(abs(np.exp(1j * (np.outer(depths, defocus) + aberration)) @ rings / len(r2)) ** 2)

    def like(self, bead: MeasuredPsf) -> Focus:
        """With the aperture and the aberration that give that bead's stack. So it is known at depths beyond it too."""
        assert bead.stack is not None
        stack = bead.stack - np.median(bead.stack)
        plane, *_ = np.unravel_index(stack.argmax(), stack.shape)
        core = (stack[plane] - stack.max() / 2).clip(0)
        y, x = (np.arange(n) - np.average(np.arange(n), weights=core.sum(1 - i)) for i, n in enumerate(core.shape))
        radii = np.hypot(y[:, None], x) * (bead.pixel_size_nm or self.optics.pixel_size_nm) / self.optics.resolution_nm
        depths = (np.arange(len(stack)) - plane) * (bead.z_step_nm or self.z_step_nm) / self.z_step_nm
        near, inside = abs(depths) <= self.reach, radii < BEAD_RADIUS
        seen = stack[near][:, inside] / stack.max()

        def model(values: np.ndarray) -> Focus:
            return self.changed(spherical=values[0], secondary_spherical=values[1], aperture=values[2])

        def misfit(values: np.ndarray) -> np.ndarray:
            return np.asarray(values[4] * model(values).psf(depths[near] - values[3], radii[inside]) + values[5] - seen)

        bounds = (-1.5, -0.5, 0.5, -self.reach, 0, -1), (1.5, 0.5, 1, self.reach, 20, 1)
        starts = ((each, 0, 0.95, 0, 1, 0) for each in (-0.4, 0, 0.4))
        fits = (scipy.optimize.least_squares(lambda v: misfit(v).ravel(), each, bounds=bounds) for each in starts)
        best = min(fits, key=lambda each: each.cost)
        if np.linalg.norm(best.fun) > BEAD_MISFIT * np.linalg.norm(seen):
            raise SettingsError(
                "the PSF's stack is not that of one small bead under these optics; check its pixel size and z step, "
                "or leave it out to have the PSF learnt from the series"
            )
        return model(np.array(best.x).round(4).tolist())


@functools.lru_cache(maxsize=16)
def _transfer(focus: Focus, depths: tuple[float, ...]) -> np.ndarray:
    """The integral over the overlap of two pupils, which lie twice the frequency apart. Its four quarters are alike."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    shift = (FREQUENCIES / focus.pupil.aperture).clip(0, 1)[:, None, None]
    y = np.sqrt(1 - shift**2) * nodes[:, None]
    length = (np.sqrt(1 - y * y) - shift).clip(0)
    areas = (4 / np.pi * np.sqrt(1 - shift**2) * length * np.outer(weights, weights)).astype(np.float32)
    near, far = (focus._phases(((length * nodes + each) ** 2 + y * y).clip(0, 1)) for each in (shift, -shift))
    defocus, aberration = ((a - b).astype(np.float32) for a, b in zip(near, far, strict=True))
    return np.array([(np.cos(each * defocus + aberration) * areas).sum((1, 2)) for each in depths])
