"""The words by which programs name axes, in metadata and in file names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

_WORDS = {
    "T": "t time times tp timepoint",
    "Z": "z slice slices zslice zpos depth",
    "C": "c ch chan channel channels w wave wavelength cam camera dye",
    "P": "p pos position positions s site stage well tile field fov scene series xy m mosaic point "
    "cell sample specimen run rec recording exp acq trial",
    "H": "h ph phase phases",
    "A": "angle angles ang rotation",
    "I": "pattern patterns pat shift speckle illumination",
    "Y": "y height row rows",
    "X": "x width col cols column columns",
    "S": "rgb rgba colour color samples",
}
LETTERS = {word: letter for letter, words in _WORDS.items() for word in words.split()}


def letter_of(word: Any) -> str:
    """ "?" for a word that says nothing."""
    return LETTERS.get((word.decode() if isinstance(word, bytes) else str(word)).strip().lower(), "?")


def axes_of(names: Iterable[Any] | None, count: int) -> str | None:
    """From a name for each of `count` dimensions, if those say where the frame is."""
    names = [] if names is None else list(names)
    own = {"s": "S", "a": "A", "i": "I"}  # as single letters, they are our own
    letters = "".join(own.get(str(name).lower()) or letter_of(name) for name in names)
    return letters if len(letters) == count and letters.count("Y") == letters.count("X") == 1 else None
