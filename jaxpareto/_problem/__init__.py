"""The user's functions and pytree as flat arrays."""
