"""Lists of stations, from tables and vector files. Input only."""
