"""The porous-electrode model, fitted to a cell's logs.

runs    a log as the few rows that a simulation needs
family    the parameters that may vary, and the cell that they describe
search    the best fit, and the worst cells that fit nearly as well
check    whether a BPX file explains the logs as it is
fit    those steps in order
advice, report, write    what the fit shows
"""
