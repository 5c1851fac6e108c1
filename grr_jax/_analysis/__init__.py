"""`regress`, `Results` and what it answers. pandas is imported on first use."""
