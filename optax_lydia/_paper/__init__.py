"""The paper's figures, and its statements about them."""
