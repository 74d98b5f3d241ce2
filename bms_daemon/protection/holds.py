"""What a part wishes of a switch. The contactors weigh all wishes, and nothing else does."""

from typing import NamedTuple

from bms_daemon.messages import Relay


class Hold(NamedTuple):
    relay: Relay
    cause: str
    opens: bool = True
    """If false, the switch may stay closed, but must not close."""
