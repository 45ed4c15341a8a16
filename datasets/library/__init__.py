"""The library of benchmark problems: recipes, and the best values known."""
