"""One file for each Gramian solver, and the automatic choice among them."""
