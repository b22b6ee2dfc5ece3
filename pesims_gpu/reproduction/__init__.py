"""The paper's simulations, run on this package's own pipeline. docs/validation.md discusses the figures."""

from .beads import beads, reassignment
from .experiment import Findings, Lab
from .robustness import patterns, robustness
from .table import table1

EXPERIMENTS = {each.__name__: each for each in (table1, patterns, reassignment, beads, robustness)}

__all__ = ["EXPERIMENTS", "Findings", "Lab"]
