"""All that writes files: results, estimators, and the folders of unfinished work."""
