"""From tables of measurements to a clean (time, site) array, and lists of stations. Input only."""
