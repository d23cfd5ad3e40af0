"""The method for three terms."""
