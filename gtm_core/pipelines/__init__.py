"""From frames to poses and panoramas. The nodes and the command run the same objects."""
