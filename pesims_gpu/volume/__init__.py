"""A focal series as one volume. docs/volumes.md has the method.

`gathering` boils each plane's frames down to a few images. Each is a view of the specimen through a transfer function
that `focus` and `views` know and `calibration` completes. `solver` finds the positive specimen that explains them all,
in one `box` at a time, and `assembly` joins the boxes.
"""
