"""The paper's cyclic shift L_l."""


def cyclic_shift(value: int, places: int, *, radix: int, width: int) -> int:
    """Rotate the low `width` digits of `value` left by `places`, keeping the digit above them.

    A negative `places` rotates right, and so undoes the shift.
    """
    leading, low = divmod(value, radix**width)
    places %= width
    wrapped, rest = divmod(low, radix ** (width - places))
    shifted: int = leading * radix**width + rest * radix**places + wrapped
    return shifted
