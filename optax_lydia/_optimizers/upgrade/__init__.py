"""`upgrade_state`, and a file for each older version of a state."""
