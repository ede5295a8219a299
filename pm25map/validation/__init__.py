"""A scorecard of a user's own data, from alternate years. It needs no truth."""
