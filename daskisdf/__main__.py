"""`python -m daskisdf`."""

from daskisdf.cli.startup import program

if __name__ == "__main__":
    program()
