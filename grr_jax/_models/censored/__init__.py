"""Responses of which some are only bounds: Gehan's loss, and the linear fit that minimises it."""
