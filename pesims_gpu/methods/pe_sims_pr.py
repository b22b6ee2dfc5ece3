"""PE-SIMS with pixel reassignment: Appendix B of the paper."""

from __future__ import annotations

from . import pe_sims
from .common import Initialised, Outcome


def solve(start: Initialised) -> Outcome:
    return pe_sims.solve(start, reassign=True)
