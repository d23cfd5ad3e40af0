"""Newton's steps for a batch of small problems, each on the entries that it leaves free."""
