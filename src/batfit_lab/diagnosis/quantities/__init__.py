"""What is reported of a life, each a function of the posterior's draws."""
