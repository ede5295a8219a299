"""Which few values of a record are looked at before the rest are read."""

_STEPS = 8
_SIDE = 1024


def sample_of(shape: tuple[int, ...]) -> tuple[slice, slice, slice]:
    """A few steps from all over (steps, rows, columns), and the middle of the grid."""
    steps, rows, columns = shape
    y, x = (slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in (rows, columns))
    stride = -(-steps // _STEPS) or 1
    # Twelve months or 24 hours apart, all steps would be of one season or hour.
    return slice(0, steps, stride + (stride % 6 == 0)), y, x
