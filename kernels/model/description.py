"""A whole model, checked and built from the mapping that a model file holds."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ddesweep.kernels.errors import ModelError, suggest
from ddesweep.kernels.model.binding import Scope
from ddesweep.kernels.model.data import Data
from ddesweep.kernels.model.expression import Node, as_text, number
from ddesweep.kernels.model.keys import Key, split_key
from ddesweep.kernels.model.memory import Chain
from ddesweep.kernels.model.names import Names
from ddesweep.kernels.model.network_system import NetworkSystem, in_arrays_if_large
from ddesweep.kernels.model.rows import alike, element
from ddesweep.kernels.model.sections import Entry, ReadData, Sections, as_mapping, keys_checked
from ddesweep.kernels.model.slopes import slope_of
from ddesweep.kernels.model.syntax import normal_name, read_expression
from ddesweep.kernels.model.system import System
from ddesweep.kernels.model.term_system import TermSystem
from ddesweep.kernels.model.text_system import TextSystem

_SET_KEYS = ("parameters", "equilibrium", "history", "initial")
DATA_KEYS = ("arrays", "tables")
_KEYS = (
    "name",
    "description",
    "equations",
    "states",
    "definitions",
    "positive",
    "period",
    "parameter_sets",
    "indices",
    *_SET_KEYS,
    *DATA_KEYS,
)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Model:
    """Equations with default parameters, a guess at an equilibrium, and a history."""

    name: str
    system: System
    defaults: Mapping[str, Node]
    guess: tuple[Node, ...] | None
    history: tuple[Node, ...] | None
    initial: Mapping[str, Node]  # the states that do not start where their history ends
    positive: bool
    period: Node | None  # of the forcing
    names: Names
    chains: tuple[Chain, ...]  # of the distributed delays
    mapping: Mapping[
        str, Any
    ]  # what it was built from, with the parameter set and the files' contents

    def expression(self, value: object, where: str, *, time: bool = False) -> Node:
        """A number or a text, as an expression in this model's parameters."""
        return element(Scope(self.names).bind(read_expression(value, where), where, time=time), 0)

    def parameter(self, name: object, where: str) -> str:
        """`name` as the model spells it. It must be one of the parameters."""
        spelled = normal_name(str(name))
        if spelled not in self.system.parameters:
            hint = suggest(spelled, self.system.parameters)
            raise ModelError(f"{where}: the model '{self.name}' has no parameter '{name}'. {hint}")
        return spelled

    @property
    def data(self) -> dict[str, Data]:
        """The contents of each array and table."""
        tables = self.names.tables
        return {**self.names.arrays, **{name: table.rows for name, table in tables.items()}}


def state_label(written: object) -> str:
    """A state's name as results spell it."""
    key = split_key(written)
    return key.label if key and not key.arguments else normal_name(str(written))


def build_model(
    mapping: object,
    where: str = "model",
    parameter_set: str | None = None,
    read_data: ReadData | None = None,
) -> Model:
    """Checks a model's mapping and parses its expressions. `where` opens any error message."""
    entries = _with_set(keys_checked(mapping, _KEYS, where), parameter_set, where)
    function = entries["equations"] if callable(entries.get("equations")) else None
    states = entries.get("states")
    if (function is None) != (states is None) or (
        function and not isinstance(states, list | tuple)
    ):
        raise ModelError(
            f"{where}: 'states' is the list of names for equations that are a function. Give both or neither."
        )
    if function:
        entries["equations"] = f"the Python function {getattr(function, '__qualname__', 'f')}"
    written = entries | {"equations": dict.fromkeys(states or (), 0)} if function else entries
    sections = Sections(written, where, read_data)
    names = sections.names()
    _require_distinct(names, where)
    checking, scope = (
        Scope(names),
        Scope(names),
    )  # only the chains that an equation uses become states
    for key, node, place in sections["definitions"]:
        if not key.indices and not key.arguments:
            checking.bind(node, place, states=True, time=True)
    system = _system(sections, scope)
    if function:
        from ddesweep.kernels.compiled.function_system import traced_system

        place = f"{where}: equations"
        system = traced_system(
            function, names, lambda delay: scope.bind(read_expression(delay, place), place), place
        )
    model = Model(
        name=str(entries.get("name") or "model"),
        system=system,
        defaults={
            key.name: element(scope.bind(node, place), 0)
            for key, node, place in sections["parameters"]
        },
        guess=_for_all_states(sections, scope, "equilibrium"),
        history=_for_all_states(sections, scope, "history"),
        initial=_per_state(sections, scope, "initial"),
        positive=_truth(entries.get("positive", False), f"{where}: positive"),
        period=_period(entries.get("period"), scope, f"{where}: period"),
        names=names,
        chains=tuple(scope.memories.chains.values()),
        mapping=entries,
    )
    for kind in entries.keys() & DATA_KEYS:
        entries[kind] = {name: model.data[name].values.tolist() for name in getattr(names, kind)}
    return model


def _period(value: object, scope: Scope, where: str) -> Node | None:
    return None if value is None else element(scope.bind(read_expression(value, where), where), 0)


def _require_distinct(names: Names, where: str) -> None:
    kinds = (names.states, names.families, names.definitions, names.parameters)
    counts = Counter(
        name for kind in (*kinds, names.indices, names.arrays, names.tables) for name in kind
    )
    for name in (name for name, count in counts.items() if count > 1):
        raise ModelError(
            f"{where}: '{name}' is more than one of state, parameter, definition, index, array and table. Rename one."
        )


def _system(sections: Sections, scope: Scope) -> System:
    numbers, sides = scope.names.states, []
    for entry, members in sections.members("equations"):
        top = max(entry.key.order, 1) - 1
        for order in range(top + 1):
            family = entry.key._replace(order=order + 1).family
            places = tuple(
                Node("name", i) if isinstance(i, str) else number(i) for i in entry.key.indices
            )
            node = (
                entry.node if order == top else Node("index" if places else "name", family, places)
            )
            bound = scope.bind(
                node, entry.place, _index_values(entry, members), states=True, time=True
            )
            sides.append(
                (np.array([numbers[key._replace(order=order).label] for key in members]), bound)
            )
    links = [node for chain in scope.memories.chains.values() for node in chain.equations()]
    states, parameters = tuple(scope.states), tuple(scope.names.parameters)
    is_plain = all(node.is_plain for _, node in sides)
    if is_plain and not scope.names.families and not any(node.size for _, node in sides):
        return in_arrays_if_large(
            TextSystem(states, parameters, (*(node for _, node in sides), *links), len(links))
        )
    everyone = {name: place for place, name in enumerate(states)}
    sides += [(len(numbers) + places, node) for places, node in alike(links, everyone)]
    integrates = any(part.kind == "integral" for _, node in sides for part in node.walk())
    nodes, rebuilt = scope.integrals.nodes * integrates, partial(_with_nodes, sections, scope.names)
    kind = NetworkSystem if is_plain else partial(TermSystem, nodes=nodes, rebuilt=rebuilt)
    return kind(
        states,
        parameters,
        tuple(node for _, node in sides),
        len(links),
        targets=tuple(Data(places) for places, _ in sides),
        written=tuple(_as_written(sections)),
    )


def _with_nodes(sections: Sections, names: Names, nodes: int) -> System:
    return _system(sections, Scope(names, nodes))


def _as_written(sections: Sections) -> Iterator[tuple[str, str]]:
    for key, node, _ in sections["equations"]:
        yield key._replace(order=max(key.order - 1, 0)).label, as_text(node)
    for key, node, _ in sections["definitions"]:
        yield f"{key.label}({', '.join(key.arguments)})".removesuffix("()"), as_text(node)
    yield from ((index, f"0…{size - 1}") for index, size in sections.indices.items())


def _index_values(entry: Entry, members: Collection[Key]) -> dict[str, np.ndarray]:
    columns = zip(entry.key.indices, np.array([key.indices for key in members]).T, strict=True)
    return {index: values for index, values in columns if isinstance(index, str)}


def _per_state(sections: Sections, scope: Scope, section: str) -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    for entry, members in sections.members(section):
        bound = scope.bind(
            entry.node, entry.place, _index_values(entry, members), time=section == "history"
        )
        nodes |= {key.label: element(bound, row) for row, key in enumerate(members)}
    return keys_checked(nodes, scope.names.states, f"{sections.where}: {section}", "state")


def _for_all_states(sections: Sections, scope: Scope, section: str) -> tuple[Node, ...] | None:
    if not (nodes := _per_state(sections, scope, section)):
        return None
    for state in scope.names.states:
        if state not in nodes and not state.endswith("'"):
            raise ModelError(
                f"{sections.where}: {section} has no value for '{state}'. Give one for each state."
            )
        nodes[state] = nodes.get(state) or slope_of(nodes[state[:-1]])
    for chain in scope.memories.chains.values():
        nodes |= chain.values(nodes)
    return tuple(nodes[state] for state in scope.states)


def _with_set(entries: dict[str, Any], chosen: str | None, where: str) -> dict[str, Any]:
    sets = as_mapping(entries.pop("parameter_sets", None), f"{where}: parameter_sets")
    if chosen is None or (chosen == "default" and chosen not in sets):
        return entries
    if chosen not in sets:
        raise ModelError(
            f"{where}: no parameter set '{chosen}'. {suggest(chosen, ['default', *sets])}"
        )
    place = f"{where}: parameter_sets.{chosen}"
    for key, changes in keys_checked(sets[chosen], _SET_KEYS, place).items():
        base = as_mapping(entries.get(key), f"{where}: {key}")
        if key == "parameters":
            keys_checked(changes, base, f"{place}.{key}", "parameter")
        entries[key] = base | as_mapping(changes, f"{place}.{key}")
    return entries


def _truth(value: object, where: str) -> bool:
    if str(value).lower() not in _TRUTH:
        raise ModelError(f"{where}: expected true or false, found {value!r:.60}.")
    return _TRUTH[str(value).lower()]
