"""Ageing: storage loss, the fall of the voltage at rest, and one health status."""
