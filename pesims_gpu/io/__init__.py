"""Reading what microscopes write, and writing results."""

from .opening import open_dataset
from .provenance import read_provenance

__all__ = ["open_dataset", "read_provenance"]
