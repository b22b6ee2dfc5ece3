"""From frames to a `Result`: an open back end that has passed its self-check, and one stack run on it."""
