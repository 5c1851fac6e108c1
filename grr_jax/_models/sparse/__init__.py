"""A linear fit with an l1 penalty, for any number of columns."""
