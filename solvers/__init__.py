"""The built-in solvers. Each registers through an entry point, as a plug-in does."""
