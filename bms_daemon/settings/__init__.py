"""The tables of a config, each on its own. Parts import these, and never `config`."""
