"""The joint fit: the specimen, the light and the microscope, fitted to the frames under the camera's noise.

`lights/` has one module to a kind of light, and `terms/` one to each other part of the model. `field` cuts pieces
from the stack, `ground` lays one out, `descent` and `schedule` fit it, and `mosaic` puts the pieces together.
`tuning` holds the constants that were set by trial.
"""
