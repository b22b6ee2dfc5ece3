"""Looking at results: the report, measured resolution, and sweeps of the regularizers."""
