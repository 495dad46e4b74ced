"""Projection on a rational Krylov space."""
