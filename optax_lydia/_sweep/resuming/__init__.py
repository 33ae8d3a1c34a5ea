"""An unfinished sweep: its fingerprint, its folder, and their older versions."""
