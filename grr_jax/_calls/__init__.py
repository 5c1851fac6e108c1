"""The public functions.

Each checks its arguments, pads them, runs a cached program, names the cause of any NaN, and warns.
The statistics are all below, in `_core` and `_models`.
"""
