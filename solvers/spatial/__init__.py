"""Finding a treated class's cheapest partners among the units alone, with no list of the pairs.

The controls are put in a k-d tree (Friedman, Bentley and Finkel, ACM TOMS 3, 1977). Each node
bounds its controls' coordinates, outcomes, places in the calipers, and prices. That gives a lower
bound on the cost of any pair with one of them, so a search skips every node that cannot matter.

`tree` builds it, `kernels` search it, and `partners` has `PartnerSearch`, which the others use.
"""
