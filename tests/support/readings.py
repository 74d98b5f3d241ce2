"""Inputs for one part alone, on the stock LFP pack of 16 cells and 100 Ah."""

from bms_daemon.estimates import Estimates
from bms_daemon.messages import Cause, Limit, Relay, Status
from bms_daemon.protection.readings import Readings


def reading(cell_v=3.3, current_a=0.0, *, top_v=None, dt_s=1.0, time_s=0.0, celsius=25.0):
    top_v = cell_v if top_v is None else top_v
    return Readings(
        time_s,
        dt_s,
        current_a=current_a,
        charge_a=current_a,
        discharge_a=-current_a,
        pack_v=16 * cell_v,
        highest_v=top_v,
        cell_max_v=top_v,
        lowest_v=cell_v,
        cell_min_v=cell_v,
        hottest_c=celsius,
        coldest_c=celsius,
    )


def status(**changes):
    """Of a sound pack under a light load."""
    fields = {
        "time_s": 0.0,
        "current_a": -10.0,
        "pack_v": 52.8,
        "cells_v": (3.3,) * 16,
        "groups_v": (),
        "backup_v": None,
        "temperatures_c": (25.0,),
        "estimates": Estimates(soc=0.5),
        "stage": Cause.BULK,
        "charge_voltage_v": Limit(56.0, Cause.BULK),
        "charge_limit_a": Limit(50.0, Cause.MAXIMUM),
        "discharge_limit_a": Limit(100.0, Cause.MAXIMUM),
        "relays": Relay.CHARGE | Relay.DISCHARGE,
        "balancing": 0,
        "faults": (),
    }
    return Status(**fields | changes)
