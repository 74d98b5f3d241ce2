"""The parts behind `logs`, `spectra` and `measurements`, which are the ways in."""
