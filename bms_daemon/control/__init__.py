"""Limits, charge stages, balancing and the backup."""
