"""Solving on one image in place of the stack, under light that has been calibrated.

    b = sum_l p_l H' y_l

is the specimen under one known blur G, if the light's statistics are even across the field. The linear image is then a
filter of b, and a step of the positive fit costs one pair of transforms, whatever the number of frames.

`measurement` finds on one stack what a calibration cannot hold, and `tracking` follows the phases from stack to stack.
`separation` makes b under plane waves, and `framewise` under other scans. `solvers` make the image of it.
"""
