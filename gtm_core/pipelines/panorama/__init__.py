"""Panoramas from unordered photos, or from the stream of a rotating camera."""
