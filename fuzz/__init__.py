"""Fuzzing harnesses for every parser. README.md in this folder says how to run them."""
