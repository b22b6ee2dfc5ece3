"""What is decided before any pixel is read: grids, tiles and memory."""
