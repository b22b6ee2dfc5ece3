"""Every method, with what it needs and gives. To add one, write its module in `methods/` and a row here."""

from __future__ import annotations

from dataclasses import dataclass

_WIDEFIELD = ("widefield", "widefield-deconvolved", "uncertainty")
_PE_SIMS = (*_WIDEFIELD, "covariance", "shading", "patterns")
_JOINT = (*_WIDEFIELD, "pattern", "psf", "residual")


@dataclass(frozen=True)
class Footprint:
    """What a method holds in memory beyond the plain one's needs. `planning.memory` adds it up.

    Attributes:
        by_halves: whether it takes the covariance separately for each half of the stack.
        refines: whether it sums the filtered frames' variance, and fits that with a bank of filters.
        whole_tile: whether it holds every frame and pattern of a tile at once.
        fits_tiles: whether it fits one tile of the field at a time, in place of the second pass.
    """

    by_halves: bool = False
    refines: bool = False
    whole_tile: bool = False
    fits_tiles: bool = False


@dataclass(frozen=True)
class Method:
    """A direct method lives in the module of its name, whose `solve` gives an `Outcome`.

    The others live in `joint/` and `reduced/`.

    Attributes:
        takes: the settings that only some methods use, and that this one does.
        intermediates: what it can save beside the image.
        tunable: whether it is built on the paper's stages. It then measures the aperture and the drift first, and its
            outcome can be finished again with another `xi` and `epsilon`.
        structured: whether it uses the patterns to reach beyond the widefield cutoff.
    """

    name: str
    takes: tuple[str, ...] = ()
    intermediates: tuple[str, ...] = _WIDEFIELD
    tunable: bool = False
    footprint: Footprint = Footprint()
    structured: bool = True

    @property
    def module(self) -> str:
        return self.name.replace("-", "_")


METHODS = {
    method.name: method
    for method in (
        Method("pe-sims-pr", ("known_patterns",), _PE_SIMS, True, Footprint(by_halves=True)),
        Method("auto", ("known_patterns", "light"), _JOINT, footprint=Footprint(fits_tiles=True)),
        Method("linear", ("light",), _JOINT, footprint=Footprint(fits_tiles=True)),
        Method("joint", ("known_patterns", "light"), _JOINT, footprint=Footprint(fits_tiles=True)),
        Method("pe-sims", ("known_patterns",), _PE_SIMS, True, Footprint(by_halves=True)),
        Method("refined", ("known_patterns",), _PE_SIMS, True, Footprint(by_halves=True, refines=True)),
        Method("widefield", structured=False),
        Method("widefield-deconvolved", structured=False),
        Method("blind-sim", footprint=Footprint(whole_tile=True)),
        Method("s-sofi"),
        Method("msim", ("known_patterns", "lattice")),
    )
}
DEFAULT_METHOD = "pe-sims-pr"
#: Of all methods together.
INTERMEDIATES = tuple(dict.fromkeys(name for method in METHODS.values() for name in method.intermediates))
