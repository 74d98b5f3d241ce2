"""Tells an inverter the limits, on CAN."""
