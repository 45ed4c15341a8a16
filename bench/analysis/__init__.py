"""The robust Z-test as an analyst reads it."""
