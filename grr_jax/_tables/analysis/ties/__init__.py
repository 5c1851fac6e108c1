"""Intervals under ties: when they are needed, the tests that give them, and the search."""
