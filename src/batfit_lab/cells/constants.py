"""Physical constants, in kmol as BATMODS-lite has them, and the order of a cell's layers."""

FARADAY_C_KMOL = 96485332.1
GAS_J_KMOL_K = 8314.5
ANODE, CATHODE, SEPARATOR = 0, 1, 2
