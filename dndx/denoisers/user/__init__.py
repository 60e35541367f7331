"""Users' own denoisers: loading them, sending them to workers, and telling versions apart."""
