"""Completion with the nuclear norm, on the factors of x."""
