"""Facts about the built-in processes that can be had without importing scipy."""

WITH_CHI = ("gp", "hw", "brown-resnick", "inverted-brown-resnick")
"""Those whose chi(tau) has a formula."""
