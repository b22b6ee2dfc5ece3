"""Simulated acquisitions with a known answer, and the measures that compare an image with it."""

from .acquisition import PAPER_OPTICS, Simulation, simulate
from .flaws import Flaws
from .measures import contrast_curve, fidelity, star_resolution
from .movie import MovieSimulation, simulate_movie
from .volume import VolumeSimulation, simulate_volume

__all__ = [
    "PAPER_OPTICS",
    "Flaws",
    "MovieSimulation",
    "Simulation",
    "VolumeSimulation",
    "contrast_curve",
    "fidelity",
    "simulate",
    "simulate_movie",
    "simulate_volume",
    "star_resolution",
]
