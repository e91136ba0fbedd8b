"""How a value is written with its error."""

import math


def with_error(mean: float, error: float) -> str:
    """Write a value to the second digit of its error, with the error in brackets: 0.083(27) is 0.083 ± 0.027.

    Args:
        mean: The value.
        error: Its error. If that is 0 or not known, the value stands alone.

    Examples:
        >>> with_error(0.0834, 0.0271), with_error(346.2, 7.04), with_error(9537, 283)
        ('0.083(27)', '346.2(7.0)', '9540(280)')
    """
    if not (0 < error < math.inf and math.isfinite(mean)):
        return f"{mean:.5g}"
    error = float(f"{error:.2g}")
    decimals = 1 - math.floor(math.log10(error))
    value = f"{round(mean, decimals) + 0.0:.{max(decimals, 0)}f}"  # adding zero turns −0.0 into 0.0
    if error >= 1:
        return f"{value}({error:.{max(decimals, 0)}f})"
    return f"{value}({round(error * 10**decimals)})"
