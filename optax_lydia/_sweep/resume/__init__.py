"""An unfinished sweep: its folder, what identifies it, and their older formats."""
