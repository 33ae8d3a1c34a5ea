"""The arguments of `sweep`, and the settings that they span."""
