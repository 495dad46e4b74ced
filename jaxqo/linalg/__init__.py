"""Operators with shifted solves, matrix functions, factors and their derivatives."""
