"""A record, prepared once: land, calendar, season, trend, ranks, and the cell of a place."""
