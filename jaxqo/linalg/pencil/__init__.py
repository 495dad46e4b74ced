"""The pencil `(A, E)`: apply it, factor it, solve with it, and find its poles."""
