"""Names for the array types that the core passes around, and the least that a stack must be."""

from typing import Any

#: A NumPy or CuPy array, whichever the back end uses.
Array = Any
#: Height and width.
Shape = tuple[int, int]

#: Three phases of one fringe give an optically sectioned image.
FEWEST_FRAMES = 3
#: Three files or planes may as well be colours, so a stack is guessed only from so many.
FEWEST_GUESSED = 4


def on_host(array: Array) -> Array:
    """An array in the host's memory."""
    return array.get() if hasattr(array, "__cuda_array_interface__") else array


def read_only(array: Array) -> Array:
    """For a table that is remembered, and so shared."""
    array.flags.writeable = False
    return array


def largest_magnitude(array: Array) -> float:
    """Never quite 0, so that it can be a unit."""
    return max(float(array.max()), -float(array.min())) + 1e-30
