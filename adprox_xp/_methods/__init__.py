"""The methods: each a `start` and a `step` over immutable points."""
