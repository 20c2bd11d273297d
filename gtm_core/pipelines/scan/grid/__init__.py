"""Matches the scans of a 2-D laser against a distance grid."""
