"""Systems, their quadratic terms and their damping."""
