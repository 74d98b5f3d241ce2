"""The tables for history, the dashboard and the integrations."""

from bms_daemon.config.section import Section


class OutputTables(Section):
    pass
