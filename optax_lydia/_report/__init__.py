"""What the verbs produce: the paper's figures and the device benchmark."""
