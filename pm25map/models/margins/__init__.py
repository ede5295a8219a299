"""Each cell's distribution, with its season, trend and tail."""
