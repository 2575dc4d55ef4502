"""Consistent starts and time stepping."""
