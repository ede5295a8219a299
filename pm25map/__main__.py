"""Run the command line as ``python -m pm25map``."""

from pm25map.cli import main

if __name__ == "__main__":
    main(prog_name="pm25map")
