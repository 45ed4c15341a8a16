"""A claim's two numbers: short decimals, each rounded to the side on which it stays true."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

from robustz.proofs.check_proof import ratio_of_z

_DIGITS = 10


def z_beside(n: int, ratio: Fraction | float, sign: int, is_above: bool) -> float | str:
    """A Z whose ratio is at least ``ratio``, or else at most; in the terms of the given sign."""
    if not -n < ratio < n:
        return "inf" if sign * ratio > 0 else "-inf"
    exact, way = Fraction(ratio), 1 if is_above else -1
    square = n * abs(exact) / (n - abs(exact))
    fine = Context(prec=4 * _DIGITS)
    root = fine.sqrt(fine.divide(square.numerator, square.denominator))
    short = Context(prec=_DIGITS, rounding=ROUND_CEILING if is_above else ROUND_FLOOR)
    z: Decimal = short.plus(root if exact >= 0 else fine.minus(root))
    while way * (ratio_of_z(n, z) - exact) < 0:
        z = short.next_plus(z) if is_above else short.next_minus(z)
    return sign * float(z) + 0.0


def ratio_of(n: int, z: float) -> Fraction:
    return ratio_of_z(n, z if math.isfinite(z) else str(z))
