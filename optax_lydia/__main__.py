"""`python -m optax_lydia` is the `optax-lydia` command."""

from optax_lydia._cli import console

if __name__ == "__main__":
    console()
