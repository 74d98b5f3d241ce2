"""Boards in series, and strings in parallel."""
