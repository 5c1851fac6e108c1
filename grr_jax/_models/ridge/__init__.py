"""A linear fit with a ridge."""
