"""From raw files, catalogs and public data sets to captures, and from captures to pairs."""
