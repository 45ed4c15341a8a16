"""Solvers in any language: a command that reads an instance file and prints matchings."""
