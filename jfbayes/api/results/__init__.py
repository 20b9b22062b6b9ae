"""Results that print as a table and plot themselves."""
