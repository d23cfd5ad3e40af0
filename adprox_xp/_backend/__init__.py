"""All that tells one array library from another. Nothing here imports from the layers above."""
