"""Solving a time series together: each time point's reduced image, helped by its neighbours' where they agree.

`calibration` finds the light on all time points, `flow` says how the specimen moves between them, and `exposure`
within a stack. `solver` fits one tile of one time point, and `sequence` takes the time points in turn.
"""
