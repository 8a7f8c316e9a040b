"""The wording of the errors that a linear filter can raise. A board loads it on the first one.

A key has at most ten characters, since MicroPython stores a longer string at five times the cost.
"""

_BREAKDOWN = (
    "numerical breakdown: %s. A factored form keeps twice the digits: try "
    'form="sqrt" or form="information", and diffuse(n) in place of a huge prior'
)

MESSAGES = {
    # Arguments
    "bad form": (
        'form is %r, but the known forms are "joseph", "canonical", "simple", "sqrt" and '
        '"information"'
    ),
    "bad step": "step must be an accumulator, but is %r",
    "bad stream": "packets must be a sequence or stream in time order, but is a %s",
    "no fields": "%s must be %s, but is %r",
    "miscounted": "%s must be %s, but has %d fields",
    "no Gamma": "u is given but Gamma is None; give both, or None for both",
    # Shapes
    "ragged": "%s must have rows of one length, but is %r",
    "not flat": "%s has shape %r, but must be a number, a vector or a column",
    "not matrix": "%s has shape %r, but must be a matrix",
    "not square": (
        "%s has shape %r, but must be a number, a vector of variances or a square matrix"
    ),
    "misshapen": "%s has shape %r, but %s, so %s must be %r",
    "missized": "%s is for %s, but %s has %d, so %s must be a number, (%d,) or (%d, %d)",
    # Values
    "not number": "%s must hold numbers, but holds %r",
    "not finite": "%s must be finite, but holds NaN or infinity",
    "infinite P": (
        "%s must be finite, but holds NaN or infinity; for a prior that knows nothing, use "
        "diffuse(n)"
    ),
    "infinite z": "z holds infinity; a gap is NaN or None",
    "asymmetric": "%s must be symmetric (Hermitian, if complex), but is not",
    "negative": "%s must be positive semi-definite, but holds a negative variance",
    "indefinite": "%s must be positive semi-definite, but has a negative eigenvalue",
    # Breakdowns
    "lost": _BREAKDOWN % "a variance overflowed, went negative or was lost to round-off",
    "overflow": _BREAKDOWN % "the estimate overflowed",
    # A board's arrays
    "uneven": "the rows of a matrix must be of one length",
    "misfit": "shape %r does not fit shape %r",
    "no product": "cannot multiply shapes %r and %r",
    "no truth": "a matrix is neither true nor false",
}
