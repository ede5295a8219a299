"""Figures of levels, footprints, exposure and change."""
