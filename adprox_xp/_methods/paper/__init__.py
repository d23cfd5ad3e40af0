"""The paper's method, to the letter."""
