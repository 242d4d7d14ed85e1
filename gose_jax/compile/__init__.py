"""Getting a user's functions and data into a compiled program."""
