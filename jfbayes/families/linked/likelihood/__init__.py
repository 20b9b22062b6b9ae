"""The likelihood of markers and events, and the rules that integrate it."""
