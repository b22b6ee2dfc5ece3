"""The words that options take. This module imports nothing, so the command line's help is quick."""

PE_SIMS_METHODS = ("pe-sims-pr", "pe-sims", "refined")
METHODS = (*PE_SIMS_METHODS, "widefield", "widefield-deconvolved", "blind-sim", "s-sofi", "msim")
BACKENDS = ("auto", "cuda", "cpu", "numpy")
BORDERS = ("open", "periodic")
PATTERN_COVARIANCES = ("incoherent", "coherent", "measured")
EQUALIZATIONS = ("none", "bleaching", "flicker")
PRECISIONS = ("float32", "float64")
INTERMEDIATES = ("widefield", "widefield-deconvolved", "covariance", "shading", "patterns")
SPECIMENS = ("star", "beads", "filaments", "uniform")
ILLUMINATIONS = ("dmd", "speckle", "spots")
EXPERIMENTS = ("table1", "patterns", "reassignment", "beads", "robustness")
