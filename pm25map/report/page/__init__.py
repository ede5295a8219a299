"""The page to pan, zoom and click."""
