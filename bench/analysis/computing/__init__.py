"""The numbers of a robust test: from a sample and a request to an `Analysis`.

`running` has the steps and their order. Putting the result into words is left to `presenting`.
"""
