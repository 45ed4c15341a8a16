"""What a solver declares, and how it is found and called."""
