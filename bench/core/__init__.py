"""The problem: instances, their classes and limits, the statistic and the checker."""
