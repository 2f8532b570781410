"""All that leans on JAX's internals, or on what XLA does not document."""
