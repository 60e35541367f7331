"""From the bytes of a file to its counts and its tags."""
