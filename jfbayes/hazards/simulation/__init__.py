"""What simulations share, whichever family draws the events."""
