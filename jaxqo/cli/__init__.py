"""The `jaxqo` command."""
