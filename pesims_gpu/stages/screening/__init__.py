"""Finding what does not belong in a stack: `pixels` that carry no data, and `frames` that are unlike the others.

A sound stack is cleared on what the first pass has gathered anyway. A damaged one is replaced, by raising `Mended`.
"""
