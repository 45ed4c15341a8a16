"""What is estimated on a matching, apart from how that matching was made.

A *matching* is a list of sets, each one treated unit with its controls, and so gives every unit a
weight. An *estimator* turns one matching into an estimate and its standard error. Reruns, draws and
the pooled answer know no more of either than that, so any of one goes with any of the other.
"""
