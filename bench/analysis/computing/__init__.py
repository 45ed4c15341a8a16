"""From a sample and a request to an `Analysis`. `running` has the order of the steps."""
