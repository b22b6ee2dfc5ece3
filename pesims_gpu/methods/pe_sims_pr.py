"""PE-SIMS with pixel reassignment: Appendix B of the paper."""

from __future__ import annotations

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from . import pe_sims
from .common import Outcome


def reconstruct(context: Context, stack: Stack) -> Outcome:
    return pe_sims.reconstruct(context, stack, reassign=True)
