"""The parts of the model besides the light. Each owns its state and its step; `base` has their protocol."""
