"""What a frame's pixels say, whatever its tags claim."""
