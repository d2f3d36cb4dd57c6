"""The `jaxclar` command."""
