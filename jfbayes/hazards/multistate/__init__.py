"""What is particular to hazards that are moves between states, as in data from `read_states`."""
