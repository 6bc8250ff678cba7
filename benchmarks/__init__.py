"""Timings, each a ratio to a baseline in the same run. Run them with nothing else running."""
