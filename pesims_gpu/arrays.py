"""Names for the array types that the core passes around."""

from typing import Any

#: A NumPy or CuPy array, whichever the back end uses.
Array = Any
#: Height and width.
Shape = tuple[int, int]
