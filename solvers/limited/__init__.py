"""The search under limits: Lagrangian min-cost flows for the bound, and branching on a core."""
