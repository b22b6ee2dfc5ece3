"""The microscope: its apertures, wavelengths and sampling."""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ..arrays import Shape, on_host
from ..errors import SettingsError

#: In cycles per camera pixel, for detection and illumination alike. It bounds the upsampling at 8.
MOST_CUTOFF = 2.0


def positive(name: str, value: object) -> float:
    """`value` as a float, or a `SettingsError` that names it."""
    if value is None:
        raise SettingsError(f"{name} is missing; it has no default, so give the microscope's own value")
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise SettingsError(f"{name} is {value!r}; it must be a positive number")
    return float(value)


def nanometres(name: str, value: object, least: float, most: float) -> float:
    length = positive(name, value)
    if least <= length <= most:
        return length
    for factor in (1e3, 1e9):
        if least <= length * factor <= most:
            raise SettingsError(f"{name} is {length:g} nm; the unit is nanometres, did you mean {length * factor:g}?")
    raise SettingsError(f"{name} is {length:g} nm; give a value from {least:g} to {most:g} nanometres")


def wavelength(name: str, value: object) -> float:
    return nanometres(name, value, 150, 2000)


def _aperture(name: str, value: object) -> float:
    na = positive(name, value)
    if not 0.01 <= na <= 1.8:
        raise SettingsError(f"{name} is {na:g}; give the numerical aperture on the objective's barrel, 0.01 to 1.8")
    return na


@dataclass(frozen=True, eq=False)
class MeasuredPsf:
    """The image of one point source in focus, or a focal series of it.

    Its background and centre are found from the image. `pixel_size_nm` and `z_step_nm` default to the frames' own.
    Of a series, `image` becomes the plane in focus, and `stack` keeps all planes for a volume.
    """

    image: np.ndarray = field(repr=False)
    pixel_size_nm: float | None = None
    z_step_nm: float | None = None
    stack: np.ndarray | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        image = np.array(on_host(self.image), float).squeeze()
        if self.z_step_nm is not None:
            object.__setattr__(self, "z_step_nm", nanometres("PSF z step", self.z_step_nm, 10, 1e5))
        if image.ndim == 3:
            object.__setattr__(self, "stack", np.nan_to_num(image, posinf=0, neginf=0))
            image = image[image.max(axis=(1, 2)).argmax()]
        if image.ndim != 2 or min(image.shape) < 5:
            raise SettingsError(f"the PSF has shape {image.shape}; give one image of a bead, 5 x 5 pixels or more")
        if not np.isfinite(image).all() or image.max() <= np.median(image):
            raise SettingsError("the PSF image is blank or holds NaN; give the image of one bright bead")
        object.__setattr__(self, "image", image)
        if self.pixel_size_nm is not None:
            object.__setattr__(self, "pixel_size_nm", nanometres("PSF pixel size", self.pixel_size_nm, 5, 2e4))


@dataclass(frozen=True)
class Optics:
    """What must be known of the microscope. The patterns need not be.

    Attributes:
        na: numerical aperture of detection.
        wavelength_nm: emission wavelength.
        pixel_size_nm: the camera's pixel at the sample, after magnification and binning.
        excitation_nm: excitation wavelength; the emission wavelength if unset.
        illumination_na: numerical aperture that forms the patterns; `na` if unset.
        psf: measured detection PSF, in place of the ideal one.
        illumination_psf: measured illumination PSF, in place of the ideal one.
    """

    na: float
    wavelength_nm: float
    pixel_size_nm: float
    _: KW_ONLY
    excitation_nm: float | None = None
    illumination_na: float | None = None
    psf: MeasuredPsf | None = None
    illumination_psf: MeasuredPsf | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "na": _aperture("NA", self.na),
            "wavelength_nm": wavelength("wavelength", self.wavelength_nm),
            "pixel_size_nm": nanometres("pixel size", self.pixel_size_nm, 5, 2e4),
        }
        if self.excitation_nm is not None:
            checked["excitation_nm"] = wavelength("excitation wavelength", self.excitation_nm)
        if self.illumination_na is not None:
            checked["illumination_na"] = _aperture("illumination NA", self.illumination_na)
        for name in ("psf", "illumination_psf"):
            if (psf := getattr(self, name)) is not None and not isinstance(psf, MeasuredPsf):
                checked[name] = MeasuredPsf(psf)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

        pixels, finest = self.resolution_nm / self.pixel_size_nm, self.resolution_nm / 2
        if self.detection_cutoff > MOST_CUTOFF:
            raise SettingsError(
                f"pixel size is {self.pixel_size_nm:g} nm, far too coarse for optics that need about {finest:.0f} nm; "
                "give the pixel at the sample, which is the camera's pixel divided by the magnification"
            )
        if self.illumination_cutoff > MOST_CUTOFF:
            needed = self.pixel_size_nm / self.illumination_cutoff / 2
            raise SettingsError(
                f"pixel size is {self.pixel_size_nm:g} nm, over {2 * MOST_CUTOFF:g} times the {needed:.0f} nm that "
                "its patterns need; check the pixel at the sample, the illumination NA and the excitation wavelength"
            )
        if pixels > 40:
            raise SettingsError(
                f"pixel size is {self.pixel_size_nm:g} nm, but these optics need only about {finest:.0f} nm; give the "
                "pixel at the sample in nanometres (6.5 micrometres behind 100x is 65), or bin the frames"
            )

    @property
    def resolution_nm(self) -> float:
        """The widefield limit, wavelength / 2NA."""
        return self.wavelength_nm / (2 * self.na)

    @property
    def detection_cutoff(self) -> float:
        """The highest frequency in a frame, in cycles per camera pixel."""
        return self.pixel_size_nm / self.resolution_nm

    @property
    def illumination_cutoff(self) -> float:
        """The highest frequency in a pattern, in cycles per camera pixel."""
        return 2 * (self.illumination_na or self.na) * self.pixel_size_nm / (self.excitation_nm or self.wavelength_nm)


def frequencies(shape: Shape, extent: Shape, half: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies along y and x in cycles per camera pixel, for a grid over `extent` pixels."""
    y = np.fft.fftfreq(shape[0], extent[0] / shape[0])
    x = (np.fft.rfftfreq if half else np.fft.fftfreq)(shape[1], extent[1] / shape[1])
    return y, x
