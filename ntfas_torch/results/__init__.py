"""A run on disk: its folder, scores, tables and figures, and merging."""
