"""A file to arrays, and back."""
