"""bmsd run."""

import sys
from contextlib import ExitStack
from dataclasses import asdict

from bms_daemon.cli.options import ConfigFile, InitialSoc, InitialSocSigma, stop_on_signals


def run(
    config_file: ConfigFile,
    initial_soc: InitialSoc = None,
    initial_soc_sigma: InitialSocSigma = 0.02,
) -> None:
    """Run the daemon."""
    import structlog

    from bms_daemon.config.load import load_config
    from bms_daemon.outputs import inverter, monitors
    from bms_daemon.service.daemon import Daemon
    from bms_daemon.service.journal import Journal
    from bms_daemon.service.log import logging_to
    from bms_daemon.supervisor import Supervisor

    config = load_config(config_file)
    with logging_to(sys.stderr, config.log.level), ExitStack() as stack:
        log = structlog.get_logger()
        log.info("compiling the estimators, which is slow only the first time")
        supervisor = Supervisor(
            config, initial_soc=initial_soc, initial_soc_sigma=initial_soc_sigma
        )
        outputs = [*inverter.start(config, stack), *monitors.start(config, stack)]
        daemon = Daemon(config, supervisor, [*outputs, Journal(config.log.status_interval_s)])
        stop_on_signals(daemon.stop)
        log.info("ready")
        daemon.run()
        log.info("stopped", **asdict(daemon.counters))
