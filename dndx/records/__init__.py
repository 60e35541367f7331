"""What the store records of each kind of result, as typed dataclasses."""
