"""Second-order models: a small modal model stands for the structure."""
