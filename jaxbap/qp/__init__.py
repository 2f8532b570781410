"""Projection onto a few halfspaces."""
