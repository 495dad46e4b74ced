"""The stationary response to random inputs."""
