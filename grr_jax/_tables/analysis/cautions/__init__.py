"""When a fit should not be taken at its word. Each file's check gives a sentence or None."""
