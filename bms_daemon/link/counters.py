"""What has gone wrong on the lines, and how often."""

from dataclasses import dataclass


@dataclass(slots=True)
class LinkCounters:
    """docs/protocol.md says what each one counts."""

    frames: int = 0
    bad_frames: int = 0
    lost_frames: int = 0
    repeated_frames: int = 0
    clock_wraps: int = 0
    board_resets: int = 0
    refused_commands: int = 0
    unacknowledged_commands: int = 0
