"""Improve each window's estimates by pooling over the map, and give reach beyond the window."""
