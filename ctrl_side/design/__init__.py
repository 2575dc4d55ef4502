"""Feedback gains."""
