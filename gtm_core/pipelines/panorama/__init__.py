"""Panoramas from photos, or from a camera that turns."""
