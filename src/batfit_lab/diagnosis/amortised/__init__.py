"""Reading cycles with a trained network, and the task that it is trained on."""
