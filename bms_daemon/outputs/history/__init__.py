"""The history in SQLite. docs/dashboard.md gives its format."""
