"""The low-rank ADI iteration."""
