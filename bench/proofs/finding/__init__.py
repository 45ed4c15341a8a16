"""Finding a certificate. Nothing here is trusted: the checker has the last word."""
