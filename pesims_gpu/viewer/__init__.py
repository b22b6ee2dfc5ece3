"""The napari plugin. Only `panel`, `form`, `tasks` and `following` import Qt, and nothing in the core imports them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..result import Result
    from .following import Follower

__all__ = ["follow"]


def follow(viewer: Any, results: Iterable[Result], name: str = "live reconstruction") -> Follower:
    """Show the results of `Reconstructor.stream` or `Reconstructor.live` in a layer that updates.

    They are reconstructed off the viewer's thread. Call `stop` on what comes back to end it early.
    """
    from .following import follow_stream

    return follow_stream(viewer, results, name)
