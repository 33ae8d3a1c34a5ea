"""When and where runs are made: blocks, devices, progress and pruning."""
