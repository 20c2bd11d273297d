"""Readers and writers of file formats: clouds, images, calibrations, maps and trajectories."""
