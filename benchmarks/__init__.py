"""Workloads, peers and measurements. `python -m benchmarks --help` lists the commands."""
