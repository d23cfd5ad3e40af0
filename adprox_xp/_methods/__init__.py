"""The methods: each a `start` and an `advance` over immutable points."""
