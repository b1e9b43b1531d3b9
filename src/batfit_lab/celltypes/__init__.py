"""A type of cell: the one model that the fit, the networks and the aged cell all run."""
