"""The copula of a whole region, behind footprints, exposure and simulated events."""
