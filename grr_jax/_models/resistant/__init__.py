"""Finding the outliers in X that a resistant fit sets aside. `screening.py` lists the steps."""
