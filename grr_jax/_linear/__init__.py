"""The linear model's loss: its design, sub-gradient and curvature."""
