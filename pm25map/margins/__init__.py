"""One cell's record: what counts as land, its season and trend, and its ranks."""
