"""Each kind of model becomes an ordinary one here, and its reduced model is restored."""
