"""Running rows of the table as compiled, vmapped programs on the devices."""
