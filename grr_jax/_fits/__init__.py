"""The public fits, their results, and taking in data."""
