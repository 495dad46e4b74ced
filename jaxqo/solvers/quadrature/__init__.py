"""Gramians from samples of the response."""
