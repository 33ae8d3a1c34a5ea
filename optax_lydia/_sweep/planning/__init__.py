"""What to run: the axes and trials, and the checked problems and methods."""
