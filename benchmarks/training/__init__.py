"""Training networks with `lydia_auto`, beside tuned peers."""
