"""A run's outputs (folders, bags and plots), and their evaluation."""
