"""How an effect differs between groups, along a column, and between subgroups."""
