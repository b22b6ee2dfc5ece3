"""The words that options take."""

BACKENDS = ("auto", "cuda", "cpu", "numpy")
LIGHTS = ("auto", "scan", "waves", "speckle")
BORDERS = ("open", "periodic")
PATTERN_COVARIANCES = ("incoherent", "coherent", "measured")
EQUALIZATIONS = ("none", "bleaching", "flicker")
PRECISIONS = ("float32", "float64")
SPECIMENS = ("star", "beads", "filaments", "uniform")
ILLUMINATIONS = ("dmd", "speckle", "spots", "diffuser", "fringes", "three-beam", "hexagonal", "square", "lines")
EXPERIMENTS = ("table1", "patterns", "reassignment", "beads", "robustness")
