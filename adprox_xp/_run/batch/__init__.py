"""A run of many problems at once. Start reading at `run.py`."""
