"""Composes a run's settings with Hydra: groups, then the run file, then the overrides."""

import os
import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ddesweep.config.catalogue import PACKAGED, entries, find_model
from ddesweep.config.overrides import Override, merged
from ddesweep.config.yaml_text import read_yaml
from ddesweep.kernels.errors import InputError, suggest

Source = Mapping[str, Any] | str | os.PathLike[str]

_GROUPS = {"cluster": "local", "experiment": None}
_PATH_KEYS = ("out", "figure")
# Hydra's settings for itself are never used here, and loading them is a third of its work.
_UNUSED = [
    f"~hydra/{group}"
    for group in (
        "output",
        "launcher",
        "sweeper",
        "help",
        "hydra_help",
        "hydra_logging",
        "job_logging",
        "env",
    )
]
_PRIMARY = "_ddesweep_run"
_HYDRA_IN_USE = threading.Lock()


class Composed(NamedTuple):
    """Plain settings, not yet checked, with the model's mapping in place of its name."""

    settings: dict[str, Any]
    model_source: str


def compose(
    source: Source, overrides: Sequence[Override] = (), folders: Sequence[Path] = ()
) -> Composed:
    """The settings of a mapping or a run file. `folders` hold the user's own groups."""
    own, base = _own_settings(source)
    folders = [*([] if isinstance(source, Mapping) else [base]), *folders]

    def is_group(override: Override) -> bool:
        named = override.key != "model" and (
            isinstance(override.value, str) or override.prefix == "~"
        )
        return (
            named
            and override.key not in _PATH_KEYS
            and bool(entries(override.key.split("@")[0], folders))
        )

    choices = [override for override in overrides if is_group(override)]
    defaults = _defaults(own, choices, folders)
    # Equations are not config: kept from Hydra, they are never searched for ${…}.
    model = own.pop("model", None)
    settings = _with_groups(own, defaults, choices, folders)
    if model is None or any(choice.key == "experiment" for choice in choices):
        model = settings.get("model") or model
    from_file = {key: settings.get(key) for key in _PATH_KEYS if key in own}

    model_base, model_changes = base, []
    for override in overrides:
        if override.key == "model":
            model, model_base = override.value, Path()
        elif override.key.startswith("model."):
            model_changes.append(override)
        elif override not in choices:
            override.apply(settings)
            from_file.pop(override.key, None)
    if model is None:
        hint = (
            "This looks like a model file: run it with model=PATH."
            if "equations" in own
            else suggest("", entries("model", folders))
        )
        raise InputError(f"model: none is given. {hint}")
    mapping, model_source = find_model(model, model_base, folders)

    settings = _interpolated(settings | {"model": model if isinstance(model, str) else "model"})
    for key in from_file:
        if isinstance(settings[key], str) and settings[key] and "://" not in settings[key]:
            settings[key] = str(base / Path(settings[key]).expanduser())
    settings["model"] = mapping
    for override in model_changes:
        override.apply(settings)
    return Composed(settings, model_source)


def plain(value: Any) -> Any:
    """A copy made of dicts, lists and scalars, from whatever a Python caller has used."""
    if isinstance(value, DictConfig | ListConfig):
        return OmegaConf.to_container(value, resolve=True)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        return value.__array__().tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _own_settings(source: Source) -> tuple[dict[str, Any], Path]:
    if isinstance(source, Mapping):
        return plain(source), Path()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"config: expected a mapping or a run file's path, found {source!r:.60}.")
    path = Path(source).expanduser()
    own = read_yaml(path)
    if not isinstance(own, dict):
        raise InputError(f"{path}: expected 'key: value' lines, such as 'model: stage_structured'.")
    return own, path.parent


def _defaults(
    own: dict[str, Any], choices: Sequence[Override], folders: Sequence[Path]
) -> list[Any]:
    """The defaults list, taken out of `own`, with the package's groups ahead of the user's."""
    listed = own.pop("defaults", None) or []
    if not isinstance(listed, list):
        raise InputError("defaults: expected a list, such as [{cluster: local}, _self_].")
    groups, rest = dict(_GROUPS), []
    for item in listed:
        key, option = (
            next(iter(item.items())) if isinstance(item, dict) and len(item) == 1 else ("", None)
        )
        group = key.removeprefix("override ").strip(" /")
        if group == "model":
            own.setdefault("model", option)
        elif group in groups:
            groups[group] = option
        else:
            rest.append(item)
    groups |= {group: own.pop(group) for group in _GROUPS if isinstance(own.get(group), str)}
    for group, option in [
        *groups.items(),
        *((choice.key, choice.value) for choice in choices if choice.prefix != "~"),
    ]:
        known = entries(group.split("@")[0], folders)
        if option is not None and str(option) not in known:
            raise InputError(f"{group}: there is no '{option}'. {suggest(option, known)}")
    return [
        *({group: option} for group, option in groups.items()),
        *rest,
        *([] if "_self_" in rest else ["_self_"]),
    ]


def _with_groups(
    own: dict[str, Any], defaults: list[Any], choices: Sequence[Override], folders: Sequence[Path]
) -> dict[str, Any]:
    first, *others = (folder.resolve() for folder in (*folders, PACKAGED))
    texts = [
        f"~{key}" if prefix == "~" else f"{'' if key in _GROUPS else prefix}{key}={value}"
        for prefix, key, value in choices
    ]
    # Hydra merges slowly, and cannot put a list in place of a mapping. An axis is one value anyway.
    axes = own.pop("axes") if isinstance(own.get("axes"), dict) else {}
    own.pop("hydra", None)
    search = {"searchpath": [f"file://{folder}" for folder in others]}
    with _HYDRA_IN_USE, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The caller may be a Hydra application itself.
        state = GlobalHydra.instance()
        callers, state.hydra = state.hydra, None
        try:
            ConfigStore.instance().store(_PRIMARY, {"defaults": defaults, "hydra": search, **own})
            with hydra.initialize_config_dir(str(first), version_base=None):
                composed = hydra.compose(_PRIMARY, [*texts, *_UNUSED])
        except (HydraException, OmegaConfBaseException, YAMLError, ValueError, TypeError) as error:
            cause = str(error).strip() or str(error.__cause__)
            raise InputError(
                f"config: {' '.join(cause.splitlines()[:2]).replace(_PRIMARY, 'the run file')}"
            ) from None
        finally:
            GlobalHydra.instance().hydra = callers
    settings: Any = OmegaConf.to_container(composed)
    if axes:
        inherited = settings.get("axes") or {}
        settings["axes"] = inherited | {
            name: merged(inherited.get(name), axis) for name, axis in axes.items()
        }
    return dict(settings)


def _interpolated(settings: dict[str, Any]) -> dict[str, Any]:
    if "${" not in str(settings):
        return settings
    try:
        resolved: Any = OmegaConf.to_container(OmegaConf.create(settings), resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None
    return dict(resolved)
