import json
import logging
import os
import pty
import warnings

import pytest
import structlog

from bms_daemon.service.log import BURST, QUEUE_LINES, RateLimit, logging_to


@pytest.fixture(autouse=True)
def _restore_logging():
    yield
    structlog.reset_defaults()


def passes(limit, **line):
    try:
        return limit(None, "info", line)
    except structlog.DropEvent:
        return None


def test_a_repeated_message_is_cut_to_one_a_minute_and_others_still_pass():
    now_s, written = 0, []
    limit = RateLimit(lambda: now_s)
    for now_s in range(3600):  # noqa: B007 - the clock reads it
        written += filter(None, [passes(limit, event="trip", name="a")])
    assert len(written) == pytest.approx(BURST + 60, abs=1)
    assert written[-1]["suppressed"] == pytest.approx(59, abs=1)
    assert passes(limit, event="trip", name="b")


def test_json_into_a_file_and_plain_text_on_a_terminal(tmp_path):
    with (tmp_path / "log").open("w") as file, logging_to(file, "info"):
        structlog.get_logger().debug("hidden")
        structlog.get_logger().info("port opened", port='a"\nb')
    assert json.loads((tmp_path / "log").read_text())["port"] == 'a"\nb'
    ours, theirs = pty.openpty()
    with os.fdopen(theirs, "w") as terminal:
        with logging_to(terminal, "info"):
            structlog.get_logger().info("port opened")
        shown = os.read(ours, 1000).decode()
    os.close(ours)
    assert "port opened" in shown
    assert "{" not in shown


def test_a_log_that_nobody_reads_drops_lines_rather_than_block():
    reader, writer = os.pipe()
    with os.fdopen(writer, "w") as pipe:
        with logging_to(pipe, "info"):
            for _ in range(5 * QUEUE_LINES):
                structlog.get_logger().info("status", padding="x" * 1000)
        assert b"status" in os.read(reader, 100_000)
        os.close(reader)


def test_warnings_of_python_and_of_libraries_take_the_same_way(tmp_path):
    with (tmp_path / "log").open("w") as file, logging_to(file, "info"):
        logging.getLogger("can").warning("bus %s", "off")
        warnings.showwarning("overflow", RuntimeWarning, "model.py", 1)
    bus, overflow = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert (bus["name"], bus["text"]) == ("can", "bus off")
    assert "overflow" in overflow["text"]
