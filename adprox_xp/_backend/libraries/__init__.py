"""What one array library offers or needs that the others do not."""
