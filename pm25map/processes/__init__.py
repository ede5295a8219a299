"""Simulators and priors, one file per process."""
