"""Functions and factors of dense matrices, with their derivative rules."""
