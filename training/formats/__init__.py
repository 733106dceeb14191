"""Arrays in the files that people keep them in."""
