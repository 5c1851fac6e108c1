"""Tests of a result's terms, and differences between their levels."""
