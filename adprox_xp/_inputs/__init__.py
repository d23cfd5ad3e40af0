"""From what the user passes to arrays that are known to fit."""
