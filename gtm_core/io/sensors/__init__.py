"""Turns sensor messages into the frames that the pipelines take."""
