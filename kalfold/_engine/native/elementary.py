"""Elementary functions on a whole vector of doubles, where the C library takes one at a time.

Each reduces its argument, and sums a Taylor series until the terms are below round-off. They are
within a few units in the last place of the C library's, so only code that promises no more uses
them.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from fractions import Fraction

from ..graph import DOUBLE
from ..python.draws import GAMMA, ROUNDS
from .ir import Junction, Procedure, constant, type_of, vector

Number = str | float  # a vector's name, or the same number in every lane
_ROUNDING = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that in the low bits
_MOST_HALF_TURNS = 2.0**20  # times any of the `_pieces`, it is exact


def _pieces(digits: str, count: int) -> list[float]:
    """A constant as a sum of doubles, all but the last of which have 30 bits."""
    rest, pieces = Fraction(digits), []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - 30)
        pieces.append(float(round(rest / unit) * unit))
        rest -= Fraction(pieces[-1])
    return [*pieces, float(rest)]


_LOG_2 = _pieces("0.69314718055994530941723212145817656807550", 2)
_PI = _pieces("3.14159265358979323846264338327950288419717", 3)


def _bits(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


class Elementary:
    """Writes the operations that it `HAS`, as methods of their names."""

    HAS = "exp", "log", "sin", "cos", "uniform"

    def __init__(self, f: Procedure, lanes: int) -> None:
        self.f, self.lanes = f, lanes
        self.doubles, self.words = type_of(DOUBLE, lanes), vector("i64", lanes)

    def _do(self, op: str, *args: Number) -> str:
        named = [a if isinstance(a, str) else constant(a, DOUBLE, self.lanes) for a in args]
        return self.f.apply(op, named, DOUBLE, DOUBLE, self.lanes)

    def _word(self, op: str, a: str, b: str | int) -> str:
        if isinstance(b, int):
            b = f"<{', '.join([f'i64 {(b + 2**63) % 2**64 - 2**63}'] * self.lanes)}>"
        return self.f.let(f"{op} {self.words} {a}, {b}")

    def _as_word(self, x: str) -> str:
        return self.f.let(f"bitcast {self.doubles} {x} to {self.words}")

    def _as_double(self, word: str) -> str:
        return self.f.let(f"bitcast {self.words} {word} to {self.doubles}")

    def _series(self, x: str, coefficients: Sequence[float]) -> str:
        """Horner's rule. A long series sums odd and even terms apart, so that neither waits."""
        if len(coefficients) > 8:
            square = self._do("multiply", x, x)
            even, odd = (self._series(square, coefficients[k::2]) for k in (0, 1))
            return self._do("multiply_add", odd, x, even)
        total: Number = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self._do("multiply_add", total, x, coefficient)
        return str(total)

    def _less(self, x: str, count: str, pieces: Sequence[float]) -> str:
        """x less so many times a constant."""
        for piece in pieces:
            x = self._do("multiply_add", count, -piece, x)
        return x

    def exp(self, x: str) -> str:
        do, word = self._do, self._word
        x = do("where", do("less", x, -750.0), -750.0, x)
        x = do("where", do("less", 750.0, x), 750.0, x)
        rounded = do("multiply_add", x, 1 / math.log(2), _ROUNDING)
        r = self._less(x, do("subtract", rounded, _ROUNDING), _LOG_2)
        y = self._series(r, [1 / math.factorial(k) for k in range(14)])
        # Two powers of 2, so that the product overflows and underflows as it should.
        biased = word("add", self._as_word(rounded), 2 * 1023 - _bits(_ROUNDING))
        half = word("lshr", biased, 1)
        for exponent in half, word("sub", biased, half):
            y = do("multiply", y, self._as_double(word("shl", exponent, 52)))
        return y

    def log(self, x: str) -> str:
        do, word = self._do, self._word
        tiny = do("less", x, 2.0**-1022)
        bits = self._as_word(do("multiply", x, do("where", tiny, 2.0**54, 1.0)))
        # x is m times a power of 2, with m between √½ and √2; and log m is 2 atanh(s).
        biased = word("lshr", word("add", bits, _bits(1.0) - _bits(0.5**0.5)), 52)
        m = self._as_double(word("sub", word("add", bits, _bits(1.0)), word("shl", biased, 52)))
        power = self._as_double(word("or", biased, _bits(2.0**52)))
        power = do("subtract", power, do("where", tiny, 2.0**52 + 1023 + 54, 2.0**52 + 1023))
        s = do("divide", do("subtract", m, 1.0), do("add", m, 1.0))
        y = do("multiply", s, self._series(do("multiply", s, s), [2 / k for k in range(1, 21, 2)]))
        y = self._less(y, power, [-piece for piece in _LOG_2[::-1]])
        y = do("where", do("less", x, math.inf), y, x)
        odd = do("where", do("equal", x, 0.0), -math.inf, math.nan)
        return do("where", do("less", 0.0, x), y, odd)

    def sin(self, x: str) -> str:
        return self._wave("sin", x, 0.0)

    def cos(self, x: str) -> str:
        return self._wave("cos", x, 0.5)

    def _wave(self, op: str, x: str, phase: float) -> str:
        """The sine of x plus `phase` half turns."""
        do, f = self._do, self.f
        rounded = do("add", do("multiply_add", x, 1 / math.pi, phase), _ROUNDING)
        r = self._less(x, do("subtract", do("subtract", rounded, _ROUNDING), phase), _PI)
        square = do("multiply", r, r)
        rest = self._series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)])
        y = do("multiply_add", do("multiply", r, square), rest, r)
        sign = self._word("shl", self._as_word(rounded), 63)
        y = self._as_double(self._word("xor", self._as_word(y), sign))
        near, joined = do("less", do("absolute", x), _MOST_HALF_TURNS), Junction(f, [self.doubles])
        far = Junction(f, [])
        far.unless(f.all_lanes(near, self.lanes), [])
        joined.jump([y])
        far.start()
        joined.jump([do("where", near, y, do(op, x))])
        return joined.start()[0]

    def uniform(self, key: str, counter: str) -> str:
        """As `draws.uniform`, to the bit."""
        word = self._word
        start, turns = (
            word("xor", self._as_word(self._do("add", whole, 2.0**52)), _bits(2.0**52))
            for whole in (key, counter)
        )
        bits = self._mixed(word("add", word("mul", turns, GAMMA), self._mixed(start)))
        above_one = self._as_double(word("or", word("lshr", bits, 12), _bits(1.0)))
        return self._do("subtract", above_one, 1 - 2.0**-53)

    def _mixed(self, bits: str) -> str:
        for shift, factor in ROUNDS:
            bits = self._word(
                "mul", self._word("xor", bits, self._word("lshr", bits, shift)), factor
            )
        return bits
