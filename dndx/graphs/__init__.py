"""Building blocks for lazy graphs over frames that do not fit in memory."""
