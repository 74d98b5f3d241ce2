"""Ways to disable a protection, which show that the runs are dangerous and the judge awake."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from bms_daemon.emulator.interlock import Interlock
from bms_daemon.protection import faults


def _nothing(*_):
    return None


_HARD_LIMITS = patch.object(Interlock, "measure", _nothing)
_FAULT_TABLE = patch.object(faults.FaultTable, "update", lambda *_: [])
_DEADLINE = patch.object(Interlock, "tick", _nothing)
SABOTAGES = {
    "everything": [_HARD_LIMITS, _FAULT_TABLE, _DEADLINE],
    "hard-limits": [_HARD_LIMITS],
    "fault-table": [_FAULT_TABLE],
    "delays": [patch.object(faults._Lasting, "update", lambda _, holds, *__: holds)],
}


@contextmanager
def disabled(protection):
    with ExitStack() as stack:
        for patcher in SABOTAGES[protection] if protection else ():
            stack.enter_context(patcher)
        yield
