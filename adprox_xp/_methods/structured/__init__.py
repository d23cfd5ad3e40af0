"""`auto` where f and g declare structure."""
