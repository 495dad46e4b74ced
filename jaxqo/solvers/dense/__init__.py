"""Gramians as dense matrices."""
