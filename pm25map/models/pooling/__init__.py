"""What a whole map says of each window: pooled estimates, and reach beyond the window."""
