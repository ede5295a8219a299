"""Run the command line as ``python -m pm25map``."""

from pm25map.cli import program

if __name__ == "__main__":
    program()
