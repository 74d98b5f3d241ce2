"""The dashboard, its API and /metrics. Every route only reads."""
