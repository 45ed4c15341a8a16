"""Reproducing the paper's tables and figures."""
