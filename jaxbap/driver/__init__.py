"""One solve: its checked arguments, the batched loop, the termination test and the report."""
