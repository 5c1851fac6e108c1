"""What every layer leans on: argument checks, dtypes, compiling, pytrees, extras and text."""
