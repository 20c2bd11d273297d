"""A folder, bag or video to topics."""
