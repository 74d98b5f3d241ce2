"""Serial ports, and the count of what goes wrong on them. It knows no protocol."""
