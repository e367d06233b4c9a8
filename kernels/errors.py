"""The package's exceptions. Their messages are the ones that the command line prints."""

import difflib
import logging
from collections.abc import Iterable, Sequence

MOST_LISTED = 16


class DdesweepError(Exception):
    """Base of every error that ddesweep raises on purpose."""


class InputError(DdesweepError, ValueError):
    """Bad input, found before any work. Nothing was written."""


class CoarseRuleError(Exception):
    """The integrals need a rule with more nodes, at this share of the points in hand."""

    def __init__(self, share: float = 1.0) -> None:
        self.share = share


class SpotCheckError(DdesweepError):
    """The plain method disagrees with a fast path, so none of the block's results can stand."""

    def __init__(self, difference: str) -> None:
        super().__init__(f"the plain method disagrees with the fast one: {difference}")


class ModelError(InputError):
    """A model that cannot be read, or does not suit the task."""


class StoreError(InputError):
    """A path that is not a store, or holds the results of another run."""


class IncompleteRunError(DdesweepError, RuntimeError):
    """A run that stopped early. Its finished blocks are in the store."""


class DamagedStoreError(IncompleteRunError, ValueError):
    """A store that has lost data, which running it again will mend."""


def warn(caution: str) -> None:
    """Logs a caution, if there is one."""
    if caution:
        logging.getLogger("ddesweep").warning("ddesweep: %s.", caution)


def suggest(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `name`, or else lists the choices."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:24])}{', …' if len(known) > 24 else ''}."


def abridged(items: Sequence[str], most: int = MOST_LISTED) -> str:
    """A list for reading. One of more than `most` shows only its ends."""
    if len(items) <= most:
        return ", ".join(items)
    return f"{', '.join(items[:4])}, …, {items[-1]} ({len(items):,} in all)"
