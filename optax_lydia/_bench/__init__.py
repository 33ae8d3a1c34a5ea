"""The device benchmark: its cases, their timing, the report and its picture."""
