"""What should be done to a cell: the next test, a protocol for a network, the fastest charge."""
