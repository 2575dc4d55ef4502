"""Condensed forms, reductions, and the verdicts that follow from them."""
