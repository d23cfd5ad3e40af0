"""A call of `minimize`, from its arguments to its result."""
