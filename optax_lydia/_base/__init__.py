"""What every layer may use: statuses, checks, trees, tracing, files, the platform."""
