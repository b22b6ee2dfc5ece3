"""Reconstructing files: one, a batch, a watched folder, or many on a cluster."""
