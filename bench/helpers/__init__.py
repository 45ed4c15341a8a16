"""General helpers, which know nothing of matchings."""
