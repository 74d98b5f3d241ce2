"""bmsd run."""

import os
import signal
import sys
import threading

from bms_daemon.cli.options import ConfigFile, InitialSoc, InitialSocSigma, stop_on_signals


def run(
    config_file: ConfigFile,
    initial_soc: InitialSoc = None,
    initial_soc_sigma: InitialSocSigma = 0.02,
) -> None:
    """Run the daemon. SIGHUP reloads its config."""
    hung_up = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its pool would only take memory
    from bms_daemon.config.load import load_config
    from bms_daemon.outputs.extras import require_extras
    from bms_daemon.service.log import logging_to
    from bms_daemon.service.running import Running

    config = load_config(config_file)
    require_extras(config)
    with (
        logging_to(sys.stderr, config.log.level),
        Running(config_file, config, initial_soc, initial_soc_sigma) as running,
    ):
        stop_on_signals(running.daemon.stop, on_hang_up=running.reloader.request)
        if hung_up.is_set():
            running.reloader.request()
        running.run()
