"""The joint fit: the specimen, the light and the microscope, fitted to the frames under the camera's noise.

`steps` has its two steps, and `model` and `prior` state its objective. `illumination/` has one module to a kind of
light, and `terms/` one to each other part of the model. `field` loads tiles from the stack, `recognition` tries the
lights on the calibration `region`, `solver` and `schedule` fit one `tile`, and `mosaic` puts the tiles together.
`tuning` holds the constants that were set by trial.
"""
