"""The user's sets as the solvers see them: stacked, scaled, and all of the form {x : Lx in S}."""
