"""The default network, compiled for sampling. On one curve, torch is mostly overhead.

The tests hold each part to the torch module that it stands in for.
"""
