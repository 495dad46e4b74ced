"""The Laguerre series."""
