"""Groups of arrays as an `InferenceData` of ArviZ 0.x, or a `DataTree` of 1.x."""

import inspect
from typing import Any

import arviz

_OLD = arviz.__version__.startswith("0.")
_SAMPLE_DIMS = ("chain", "draw")


def _name(name: Any) -> Any:
    """A `DataTree` takes a slash, as in a scoped site's name, for a path."""
    return name.replace("/", ".") if isinstance(name, str) and not _OLD else name


def _renamed(variables: dict) -> dict:
    renamed: dict = {}
    for name, value in variables.items():
        if _name(name) in renamed:
            raise ValueError(
                f"ArviZ takes no slash, so two names become {_name(name)!r}. Change one."
            )
        renamed[_name(name)] = value
    return renamed


def convert(groups: dict[str, Any], plates: dict[str, list], options: dict) -> Any:
    """`options` may add to the groups, as in ArviZ 0.x, and its `dims` overrule the plates."""
    groups, options = dict(groups), dict(options)
    settings = inspect.signature(arviz.from_dict).parameters
    for name, value in list(options.items()):
        if name in groups or (not _OLD and name not in settings and isinstance(value, dict)):
            groups[name] = groups.get(name, {}) | (options.pop(name) or {})
    for name in _SAMPLE_DIMS:
        if any(name in group for group in groups.values()):
            raise ValueError(f"ArviZ has an axis {name!r}, so no variable can have that name.")
    dims = {
        name: [
            f"{name}_dim_{at}" if axis is None or axis in _SAMPLE_DIMS else axis
            for at, axis in enumerate(axes)
        ]
        for name, axes in plates.items()
        if any(axes)
    } | (options.get("dims") or {})
    # ArviZ gives a name the same axes in every group, so a statistic makes way for such a site.
    stats = groups["sample_stats"]
    groups["sample_stats"] = {name + "_" * (name in plates): stats[name] for name in stats}
    groups = {name: _renamed(group) for name, group in groups.items() if group}
    options["dims"] = {_name(name): list(map(_name, axes)) for name, axes in dims.items()}
    options["coords"] = _renamed(options.get("coords") or {})
    return arviz.from_dict(**groups, **options) if _OLD else arviz.from_dict(groups, **options)
