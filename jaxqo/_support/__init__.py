"""What all layers share: checks, tracing, the array namespace, progress bars and extras."""
