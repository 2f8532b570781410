"""One algorithm a file: `init` and `step`, with no loop and no stopping rule of its own."""
