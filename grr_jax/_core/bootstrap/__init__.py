"""The multiplier bootstrap. `draws.py` is the paper's Algorithm 3."""
