"""What a run computes: its batches, its steps and its records."""
