"""Folders, bags and messages, turned into the frames that the pipelines take."""
