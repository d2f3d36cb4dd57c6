"""python -m jaxclar."""

from jaxclar._cli.main import console

if __name__ == "__main__":
    console()
