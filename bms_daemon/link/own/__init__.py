"""This project's own boards, which speak docs/protocol.md."""
