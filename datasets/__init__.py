"""Turning tables, downloads and random seeds into instances."""
