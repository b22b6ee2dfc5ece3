"""The joint fit: the specimen, one shifted pattern and the microscope, fitted to the frames under the camera's noise.

`backends.scan` has the model. `registration` finds the scan, `descent` fits the images of one piece of the field,
`instrument` and `warp` fit the microscope, `schedule` says when each does, and `mosaic` puts the pieces together.
"""
