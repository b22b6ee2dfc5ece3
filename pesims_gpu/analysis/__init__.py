"""Whether to trust an image: checks on the data, resolution, and the report."""
