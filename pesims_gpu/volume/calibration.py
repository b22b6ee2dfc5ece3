"""What is measured on one region of the volume: the aberration, and how the light's views relate to the mean.

The mean needs no knowledge of the light. So it is solved alone, and the other views are regressed on that solution.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Part
from ..optics.focus import Focus
from ..planning.boxes import Block
from ..planning.tiles import Span
from ..result import DataWarning
from ..tiling.regions import best_region
from .box import Box
from .gathering import Gathered, aperture_of
from .solver import Solver, View
from .views import Views, VolumeModel, plane_phases

#: The calibration region's side in PSF widths, and its depth in reaches of the focus.
REGION, REGION_DEPTH = 30.0, 4
#: In cutoffs: the band in which the mean is surest of the specimen.
SURE = 0.15, 0.6
#: Steps on the mean alone, and then with the other views.
STEPS = 12, 12
#: The aberrations that are tried lie `STRIDE` radians apart, up to `MOST_ABERRATION`. The mean alone needs only the
#: share `RATE` of the samples along each axis.
STRIDE, MOST_ABERRATION, RATE = 0.2, 1.0, 0.65
#: The aperture that the plane's fit found is tried if it is under this share of the stated one.
NARROWER = 0.97
#: An aberration is believed if it lowers the misfit by this share.
SUPPORT = 0.02
#: A section's weight times the variance of what the mean does not bear out. By trial: for most light,
#: and for that of high contrast which was fitted frame by frame.
SECTION_TRUST = (0.8, 5.0)
#: A sound volume leaves less than `MOST_UNEXPLAINED` of the mean's detail unexplained, beyond the noise, and its other
#: views correlate with that detail by more than `LEAST_LIKENESS`.
MOST_UNEXPLAINED, LEAST_LIKENESS = 0.1, 0.4
#: Where the detail has this many times the noise's power, half of that likeness, squared, is lost to noise.
NOISY = 5.0
#: Views that raise the mean's misfit by this factor, and above the noise, contradict it.
CONTRADICTING = 1.2
_REMEDY = "check the z step, the refractive index and the NA, and that the specimen kept still"
DISAGREE = DataWarning(
    "residual",
    "what the patterns show does not agree with the widefield planes, so those were only deconvolved there",
    _REMEDY,
)


def calibration_region(gathered: Gathered, focus: Focus) -> Block:
    """Where the planes differ most."""
    shape, unit = gathered.mean.shape, 1 / focus.optics.detection_cutoff
    lengths = [
        min(n, round(most)) for n, most in zip(shape, (REGION_DEPTH * focus.reach, *[REGION * unit] * 2), strict=True)
    ]
    size, lit = max(min(round(unit), min(shape[1:]) // 2), 1), np.isfinite(gathered.noise[0])
    height, width = (n // size for n in shape[1:])
    blocks = (
        each[: height * size, : width * size].reshape(height, size, width, size).mean((1, 3)) for each in gathered.mean
    )
    roots = np.sqrt(np.array(list(blocks)).clip(0) / gathered.gains[:, None, None])
    change = abs(roots - roots[lit].mean(0)) * lit[:, None, None]
    place = best_region(change, (1, size, size), lengths, shape)
    z, y, x = (
        Span(n, own.start, length, (-math.inf, math.inf), unit)
        for n, own, length in zip(shape, place, lengths, strict=True)
    )
    return z, y, x


def _detail(box: Box, volume: Array) -> Array:
    return fourier.filtered(
        box.backend, volume, box.backend.upload((box.frequency > SURE[0]) * (box.frequency < SURE[1]) * 1.0)
    )


def _products(box: Box, where: Array, *volumes: Array) -> np.ndarray:
    """The mean products of each two, complex or not."""
    flat = box.xp.stack([(each * where).ravel() for each in volumes])
    return np.asarray(box.backend.download(flat.conj() @ flat.T) / max(float((where * where).sum()), 1e-30), complex)


def _scaled(box: Box, gathered: Gathered, focus: Focus) -> VolumeModel:
    """The unit: that of a white specimen which would give the mean its detail."""
    views = Views(box, gathered, VolumeModel(focus, 1.0, 1.0))
    mean, where = views.mean(), box.recorded(np.isfinite(gathered.noise[0]) * 1.0)
    level = math.sqrt(_products(box, where, mean.image).real.item())
    power = _products(box, where, _detail(box, mean.image)).real.item()
    sure = box.backend.upload((box.frequency > SURE[0]) * (box.frequency < SURE[1]) * 1.0)
    return VolumeModel(focus, math.sqrt(power / float((abs(mean.filter) ** 2 * sure).mean())) + 1e-6 * level, level)


def solved_mean(box: Box, focus: Focus, mean: View) -> Solver:
    solver = Solver(box, focus.axial_cutoff)
    solver.add(mean)
    solver.advance(STEPS[0])
    return solver


def misfit_of(box: Box, solver: Solver, mean: View) -> tuple[float, float]:
    """Of the mean's detail, and that detail's own power, over the noise's variance."""
    left = _detail(box, (mean.image - solver.seen(mean.filter)) * (mean.trust > 0))
    products = _products(box, box.xp.sqrt(mean.trust), left, _detail(box, mean.image)).real * mean.weight
    return products[0, 0], products[1, 1]


def _aberrated(views: Views, focus: Focus) -> Focus:
    """A wrong PSF cannot make the cones of light out of focus from a positive specimen."""

    def misfit(trial: Focus) -> float:
        mean = views.mean(trial)
        return misfit_of(views.box, solved_mean(views.box, trial, mean), mean)[0]

    if focus != focus.ideal:  # a bead's, which may have been recorded in the other direction
        return min(focus, focus.reversed, key=misfit)

    if (aperture := aperture_of(views.gathered.reference)) < NARROWER:
        # Defocus may have fooled the plane's fit.
        focus = min(focus, focus.changed(aperture=round(aperture, 3)), key=misfit)

    def at(strides: float) -> Focus:
        return focus.changed(spherical=round(strides * STRIDE, 3))

    found = {each: misfit(at(each)) for each in (-1, 0, 1)}
    while (best := min(found, key=found.__getitem__)) in (min(found), max(found)):
        if abs(best) * STRIDE >= MOST_ABERRATION:
            return at(best)
        beyond = best + (1 if best > 0 else -1)
        found[beyond] = misfit(at(beyond))
    below, here, above = (found[best + each] for each in (-1, 0, 1))
    move = (below - above) / (2 * (below - 2 * here + above) + 1e-30)
    return at(best + move) if here - move * (below - above) / 4 < (1 - SUPPORT) * found[0] else focus


def _profiles(views: Views, solver: Solver) -> tuple[np.ndarray, float]:
    """And how well the clearest band correlates with what they predict."""
    spectrum, profiles, likeness = views.whole_spectrum(solver.specimen), [], 0.0
    for index in range(len(views.waves)):
        image, where, transfer = views.band(index)
        expected = [views.expected(spectrum, transfer, each) for each in views.shapes(index)]
        products = _products(views.box, where, *expected, image)
        normal = products[:3, :3] + np.eye(3) * (1e-3 * products[:3, :3].trace() + 1e-30)
        planes = views.box.backend.download(
            views.box.xp.stack([(each.conj() * image * where).mean((1, 2)) for each in expected])
        )
        turns = plane_phases(np.linalg.solve(np.linalg.cholesky(normal), planes).T)
        right = planes @ turns.conj() / len(turns) / max(float(where.mean()), 1e-30)
        profile = np.linalg.solve(normal, right)
        likeness = max(likeness, math.sqrt(abs(right.conj() @ profile / (products[3, 3] + 1e-30))))
        # Its phase is set in each box. What matters is that the waves of one view agree at the focus.
        profiles.append(profile * np.exp(-1j * np.angle(profile[abs(profile).argmax()])))
    return np.array(profiles), likeness


def _section(views: Views, solver: Solver) -> tuple[tuple[float, float], float]:
    box, view = views.box, views.section(1, 1)
    (own, both), (_, expected) = _products(
        box, view.trust, _detail(box, view.image), _detail(box, solver.seen(view.filter))
    ).real
    likeness = both / math.sqrt(own * expected + 1e-30)
    if likeness <= 0:
        return (1.0, 0.0), 0.0
    share = math.pi * (SURE[1] ** 2 - SURE[0] ** 2) * float(np.prod(box.grids.pitch)) / box.grids.unit**2
    return (
        expected / both,
        SECTION_TRUST[views.is_sharp] * share / (expected * (1 / min(likeness, 0.998) ** 2 - 1)),
    ), likeness


def calibrate(
    backend: Backend, gathered: Gathered, focus: Focus, block: Block, fit_pupil: bool, part: Part
) -> tuple[VolumeModel, list[DataWarning]]:
    box, coarse = Box(backend, focus, block, 1, part), Box(backend, focus, block, RATE, part)
    if fit_pupil:
        focus = _aberrated(Views(coarse, gathered, _scaled(coarse, gathered, focus)), focus)
    model = _scaled(box, gathered, focus)
    views = Views(box, gathered, model)
    solver, likeness = solved_mean(box, focus, mean := views.mean()), 1.0
    if gathered.bands:
        profiles, likeness = _profiles(views, solver)
        model = dataclasses.replace(model, profiles=profiles)
    elif gathered.sections is not None:
        section, likeness = _section(views, solver)
        model = dataclasses.replace(model, section=section)
    left, power = misfit_of(box, solver, mean)
    if left > 1 + MOST_UNEXPLAINED * power:
        message = f"the volume leaves {left / power:.0%} of the planes' detail unexplained, so its model does not hold"
        return model, [DataWarning("residual", message, _REMEDY)]
    if likeness < LEAST_LIKENESS * math.sqrt(power / (power + NOISY)):
        return dataclasses.replace(model, profiles=None, section=None), [DISAGREE]
    return model, []
