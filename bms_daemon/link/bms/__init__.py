"""Other makers' BMSs: one `Dialect` for each, and the driver that polls any of them."""

from bms_daemon.link.bms import daly, jbd, jk
from bms_daemon.link.bms.dialect import Dialect

DIALECTS: dict[str, Dialect] = {"jbd": jbd, "daly": daly, "jk": jk}
