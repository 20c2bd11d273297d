"""Scans of a 2-D laser."""
