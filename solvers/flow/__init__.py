"""Compiled min-cost-flow algorithms on the graph of unit classes."""
