"""From a source to stored captures."""
