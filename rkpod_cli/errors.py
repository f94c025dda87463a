"""The errors and the warning that rkpod raises; each message names the cause and the fix."""

import warnings
from collections.abc import Iterable


class RkpodError(ValueError):
    """The data, a file or the machine does not allow what was asked."""


class OptionError(RkpodError):
    """An option has an impossible value, or two options contradict each other."""


class RkpodWarning(UserWarning):
    """The run goes on, but its result may not be what the user meant."""


def warn(message: str) -> None:
    warnings.warn(message, RkpodWarning, stacklevel=3)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Some names for a message."""
    shown = [str(name) for name in names]
    return ", ".join(shown[:most] + ["…"] * (len(shown) > most)) or "none"
