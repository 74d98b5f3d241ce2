"""The whole daemon's speed and memory, at 16 cells with every estimator and output on."""
