"""What the solvers that call a MIP back end share."""
