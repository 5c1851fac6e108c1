"""The public fits: a file or a folder for each."""
