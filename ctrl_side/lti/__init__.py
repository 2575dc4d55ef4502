"""Realizations, poles, zeros and interconnections of constant systems."""
