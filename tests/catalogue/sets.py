"""Rows for sets, functions of matrices and penalties that depend on order."""

ENTRIES = []
