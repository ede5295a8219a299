"""The dates of a record: finding them, and their order and spacing."""
