"""Matches 3-D clouds by their descriptors, and refines the pose with ICP."""
