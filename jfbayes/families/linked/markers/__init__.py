"""One marker bound to data: as it is read from the visits, and as a function of time."""
