"""From what answers on the ports, and what the owner says, to a config file."""
