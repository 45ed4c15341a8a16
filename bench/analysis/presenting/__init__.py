"""An `Analysis` in words, in figures and as a page."""
