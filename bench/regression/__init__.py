"""Judging one run against another, and the nightly history."""
