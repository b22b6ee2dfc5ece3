"""The stages of the paper's method and of its refinement, each written once against a back end."""
