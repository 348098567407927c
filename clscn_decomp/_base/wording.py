"""Numbers as the command and the library's progress lines word them."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def money(amount: float | None) -> str:
    return "-" if amount is None else f"{amount:z,.2f}"


def percent(share: float | None) -> str:
    """Four significant digits, down to a ten-thousandth of a percent."""
    if share is None:
        return "-"
    return f"{share:,.0%}" if share >= 10 else f"{round(100 * share, 4):z.4g}%"
