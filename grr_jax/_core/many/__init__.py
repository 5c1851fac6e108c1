"""Many responses on one design: their fits, and their rank tests."""
