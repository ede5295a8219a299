"""The simulation study of Richards et al. (2024): run `python -m workflows.study --help`."""
