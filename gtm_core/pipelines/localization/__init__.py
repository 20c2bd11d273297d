"""Finds a robot in a prior map."""
