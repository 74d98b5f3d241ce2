"""What every layer uses: parts, saved state, text files and TOML tables."""
