"""Coefficients and signals as plain data, and where their values come from."""
