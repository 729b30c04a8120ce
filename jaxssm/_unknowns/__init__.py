"""`Free`, what it means where it stands, and the parts that can hold it."""
