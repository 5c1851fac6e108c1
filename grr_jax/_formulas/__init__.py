"""A formula and a data frame go in, and a design comes out. It knows nothing of fits."""
