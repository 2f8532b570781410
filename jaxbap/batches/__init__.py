"""Many points: chunks, threads, devices and the progress bar."""
