"""The front end for tables: formulas, files, `regress`, plots, the command and its studies."""
