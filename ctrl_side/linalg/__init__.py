"""Scaling, rank decisions and linear solvers."""
