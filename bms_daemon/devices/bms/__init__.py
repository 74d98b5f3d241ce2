"""What all polled BMSs share: finding their frames, polling them, and switching their FETs."""
