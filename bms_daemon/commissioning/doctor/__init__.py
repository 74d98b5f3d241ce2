"""The checks of an installation. None of them sends a command, a limit or a message."""
