"""The drivers' log. Every config loads the drivers, so structlog waits until one has a line."""

from typing import Any


class _Log:
    def __getattr__(self, level: str) -> Any:
        import structlog

        return getattr(structlog.get_logger(), level)


log = _Log()
