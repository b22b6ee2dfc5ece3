"""What the stages run within: their context, the stack in batches, tiles, and the second pass."""
