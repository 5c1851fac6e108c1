"""Any differentiable model, for `minimize`. `stages.py` lists the steps."""
