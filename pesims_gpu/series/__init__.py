"""Reconstructing every plane of one input into one output."""
