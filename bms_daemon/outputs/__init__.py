"""What consumes the status. None of it can delay or steer the loop."""
