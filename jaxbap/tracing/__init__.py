"""How work is laid out for JAX: lanes for a batch, rare work in float64, and users' functions."""
