"""`minimize`, for any differentiable model."""
