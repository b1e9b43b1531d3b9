"""Solve the block tridiagonal Jacobian that `porous.assemble` leaves in a stack."""

from typing import Any

from batfit_lab.solvers.compiled import inlined, inner

Stack = Any  # a record of `porous.STACK`


@inlined
def _fold(s: Stack, k: int, block: Any, solved: Any) -> None:
    """Put a neighbour, solved as y - g (this cell's unknowns), into cell k's equations."""
    (b00, b01, b10, b11), (g00, g01, g10, g11, y0, y1) = block, solved
    s.d00[k], s.d01[k] = s.d00[k] - b00 * g00 - b01 * g10, s.d01[k] - b00 * g01 - b01 * g11
    s.d10[k], s.d11[k] = s.d10[k] - b10 * g00 - b11 * g10, s.d11[k] - b10 * g01 - b11 * g11
    s.ce_residual[k] -= b00 * y0 + b01 * y1
    s.current_residual[k + 1] -= b10 * y0 + b11 * y1


@inlined
def _solve_cell(s: Stack, k: int, block: Any) -> Any:
    """As (g, y), in terms of the neighbour that `block` ties it to. They replace its equations."""
    b00, b01, b10, b11 = block
    d00, d01, d10, d11 = s.d00[k], s.d01[k], s.d10[k], s.d11[k]
    r0, r1, inverse = s.ce_residual[k], s.current_residual[k + 1], 1.0 / (d00 * d11 - d01 * d10)
    s.d00[k], s.d01[k] = (d11 * b00 - d01 * b10) * inverse, (d11 * b01 - d01 * b11) * inverse
    s.d10[k], s.d11[k] = (d00 * b10 - d10 * b00) * inverse, (d00 * b11 - d10 * b01) * inverse
    y0, y1 = (d11 * r0 - d01 * r1) * inverse, (d00 * r1 - d10 * r0) * inverse
    s.ce_residual[k], s.current_residual[k + 1] = y0, y1
    return s.d00[k], s.d01[k], s.d10[k], s.d11[k], y0, y1


@inlined
def _substitute(s: Stack, k: int, y: tuple[float, float]) -> tuple[float, float]:
    y0 = s.ce_residual[k] - s.d00[k] * y[0] - s.d01[k] * y[1]
    y1 = s.current_residual[k + 1] - s.d10[k] * y[0] - s.d11[k] * y[1]
    s.ce_residual[k], s.current_residual[k + 1] = y0, y1
    return y0, y1


@inlined
def _left(s: Stack, k: int) -> Any:
    return s.l00[k], s.l01[k], 0.0, s.l11[k]


@inlined
def _right(s: Stack, k: int) -> Any:
    return s.u00[k], 0.0, s.u10[k], s.u11[k]


@inner
def solve_blocks(s: Stack) -> None:
    """Block Thomas algorithm in place, from both ends at once: each waits on its divisions."""
    middle = s.n // 2
    from_left = from_right = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(middle):
        _fold(s, k, _left(s, k), from_left)
        from_left = _solve_cell(s, k, _right(s, k))
        r = s.n - 1 - k
        if r > middle:
            _fold(s, r, _right(s, r), from_right)
            from_right = _solve_cell(s, r, _left(s, r))
    _fold(s, middle, _left(s, middle), from_left)
    _fold(s, middle, _right(s, middle), from_right)
    leftward = rightward = _solve_cell(s, middle, _left(s, middle))[4:]
    for k in range(middle - 1, -1, -1):
        leftward = _substitute(s, k, leftward)
        if 2 * middle - k < s.n:
            rightward = _substitute(s, 2 * middle - k, rightward)
