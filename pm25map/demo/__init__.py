"""Simulated islands whose true parameters are known, taken through the real pipeline."""
