"""Small microscopes with one flaw each, by their formulas. All fields are periodic."""

import functools

import numpy as np
import scipy.ndimage

from pesims_gpu import reconstruct
from pesims_gpu.simulation.flaws import detection
from pesims_gpu.simulation.slide import Slide
from tests.support import OPTICS, small_scene

run = functools.partial(reconstruct, optics=OPTICS, offset=100, method="auto")
SIDE = 120
#: In cycles across the field, which is 27.7 PSF widths. The second set lies beyond the cutoff.
WAVES, BEYOND = np.array([(3, 24), (22, 9), (19, -15)]), np.array([(4, 30), (28, 11), (24, -19)])
STEPS = (0, 2.1, 4.2)


def specimen(side=SIDE, seed=52, **keywords):
    return small_scene(seed=seed, shape=(side, side), periodic=True, **keywords)


def angle(wave, side=SIDE):
    """The phase of a wave at each pixel."""
    return np.tensordot(wave, np.indices((side, side)), 1) * (2 * np.pi / side)


def fringes(waves=WAVES, phases=(STEPS,) * 3, modulation=0.7, side=SIDE):
    depths = np.broadcast_to(modulation, len(waves))
    return np.array(
        [
            1 + depth * np.cos(angle(wave, side) + phase)
            for wave, own, depth in zip(waves, phases, depths, strict=False)
            for phase in own
        ]
    )


def smooth(image, width):
    """Along the last two axes."""
    return scipy.ndimage.gaussian_filter(image, width, mode="wrap", axes=(-2, -1))


def recorded(glow, photons=3000, aperture=1, seed=0):
    """Frames of what the specimen emits, with an offset of 100."""
    slide = Slide.around(glow.shape[1:], OPTICS, periodic=True)
    light = np.array([slide.filtered(each, detection(slide, aperture, ())) for each in glow])
    return np.random.default_rng(seed).poisson(light.clip(0) * (photons / light.max())) + 100.0


def lit(waves=WAVES, phases=(STEPS,) * 3, modulation=0.7, photons=3000):
    return specimen(), recorded(specimen().truth * fringes(waves, phases, modulation), photons)


def moving(count=30):
    """What a living specimen emits under even light."""
    places = smooth(np.random.default_rng(0).normal(size=(count, 2, SIDE, SIDE)), 8)
    slopes = np.array(np.gradient(smooth(specimen().truth, 1)))
    return smooth(specimen().truth, 1) + 0.7 * (places / places.std() * slopes).sum(1)
