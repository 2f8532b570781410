"""One solve: its checked arguments, the loop and its lanes, the stopping rule, and certificates."""
