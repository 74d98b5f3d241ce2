"""Plausibility, the fault table, contactors and precharge. It rests on measurements only."""
