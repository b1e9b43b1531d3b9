"""One posterior over a type and its states: rival fits, their weights and covariances."""
