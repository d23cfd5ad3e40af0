"""`auto` for any f and g."""
