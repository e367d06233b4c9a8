"""Command-line overrides in Hydra's grammar, with room for expressions and Greek names."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException

from ddesweep.config.yaml_text import parse_yaml
from ddesweep.kernels.errors import InputError, suggest
from ddesweep.kernels.model.syntax import normal_name

MAX_RUNS = 10_000

_OVERRIDE = re.compile(r"(\+\+|\+|~)?([^=\s]+)(?:=(.*))?", re.DOTALL)


class Override(NamedTuple):
    """`key=value`, or with the prefix `~` the removal of a key."""

    prefix: str
    key: str
    value: Any

    def apply(self, config: dict[str, Any]) -> None:
        """Changes `config`. A key may be new with or without `+`: the schema catches typos."""
        *parents, last = self.key.split(".")
        node: Any = config
        for part in parents:
            key = self._key_in(node, part)
            if isinstance(node, dict) and node.get(key) is None:
                node[key] = {}
            node = node[key]
        key = self._key_in(node, last)
        old = node.get(key) if isinstance(node, dict) else node[key]
        if self.prefix != "~":
            node[key] = merged(old, self.value)
        elif isinstance(node, list) or key in node:
            del node[key]
        else:
            raise InputError(f"~{self.key}: there is no '{last}' to remove. {suggest(last, node)}")

    def _key_in(self, node: Any, part: str) -> Any:
        if isinstance(node, dict):
            return next((key for key in node if normal_name(str(key)) == normal_name(part)), part)
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            return int(part)
        raise InputError(
            f"{self.key}: {node!r:.40} has no entry '{part}'. Replace the whole value."
        )


def merged(old: Any, new: Any) -> Any:
    """Mappings merge, as in Hydra; anything else is replaced."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: merged(old.get(key), value) for key, value in new.items()}
    return new


def parse_overrides(texts: Sequence[str], multirun: bool = False) -> list[list[Override]]:
    """The overrides of each run: one run, or with `multirun` one for each combination."""
    choices = [_choices(text, multirun) for text in texts]
    runs = list(itertools.islice(itertools.product(*choices), MAX_RUNS + 1))
    if len(runs) > MAX_RUNS:
        raise InputError(f"-m would start more than {MAX_RUNS:,} runs. Sweep over axes instead.")
    return [list(run) for run in runs]


def _choices(text: str, multirun: bool) -> list[Override]:
    match = _OVERRIDE.fullmatch(text)
    if not match or (match[3] is None and match[1] != "~"):
        raise InputError(
            f"'{text}' is not an override. Write KEY=VALUE, with no spaces round the =."
        )
    prefix, key, value = match[1] or "", match[2], match[3] or ""
    try:
        parsed = OverridesParser.create().parse_override(f"key={value}")
    except (HydraException, RecursionError):
        # Brackets, ^ and non-ASCII letters are outside Hydra's grammar unless they are quoted.
        structured = value.lstrip().startswith(("[", "{"))
        return [
            Override(
                prefix,
                key,
                parse_yaml(re.sub(r":(?=\S)", ": ", value), key) if structured else value,
            )
        ]
    if not parsed.is_sweep_override():
        return [Override(prefix, key, _unquoted(parsed.value(), value))]
    if not multirun:
        raise InputError(
            f"{text}: that is several values. Write decimals with a point and lists in [ ], or add -m for one run each."
        )
    if not parsed.is_discrete_sweep():
        raise InputError(f"{text}: -m needs a list of values, such as 1,2,3 or range(1,4).")
    values = itertools.islice(parsed.sweep_iterator(), MAX_RUNS + 1)
    return [Override(prefix, key, _unquoted(item, value)) for item in values]


def _unquoted(value: Any, text: str) -> Any:
    if isinstance(value, list):
        return [_unquoted(item, text) for item in value]
    if isinstance(value, dict):
        return {key: _unquoted(item, text) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        # inf and nan may be the user's own names, so they go on as they were typed.
        typed = re.search(rf"(?i)\b{abs(value)}\b", text)
        return "-" * (value < 0) + typed[0] if typed else value
    return value.text if isinstance(value, QuotedString) else value
