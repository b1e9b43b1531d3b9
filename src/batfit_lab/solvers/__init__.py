"""What voltage a cell gives: the Numba kernels, IDA and their curves."""
