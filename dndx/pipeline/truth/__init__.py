"""From stored captures to stored pairs."""
