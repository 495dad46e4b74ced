"""From Gramians to reduced models."""
