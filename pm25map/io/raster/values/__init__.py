"""From stored numbers to floats, with a count of all that is taken as missing."""
