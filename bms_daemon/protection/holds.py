"""What a part wishes of a switch. The contactors weigh all wishes, and nothing else does."""

import math
from typing import NamedTuple

from bms_daemon.messages import Relay
from bms_daemon.protection.rule import Urgency


class Hold(NamedTuple):
    relay: Relay
    cause: str
    opens: bool = True
    """If false, the switch may stay closed, but must not close."""
    urgency: Urgency = Urgency.AT_ONCE
    excess: float = -math.inf
    """How far a voltage is past its trip level, over the span from there to its release."""
