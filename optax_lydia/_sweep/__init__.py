"""Compiled sweeps over step sizes, and their results."""
