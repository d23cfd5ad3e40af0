"""Eighteen kinds of problem, each against its own specialists."""
