"""A network simplex for large, dense graphs, which prices the pairs without listing them."""
