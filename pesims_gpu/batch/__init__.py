"""Many inputs: a batch, a watched folder, or a cluster."""
