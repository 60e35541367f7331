"""From stored captures to their noise, dark patterns and defects."""
