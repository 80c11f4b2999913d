"""A fit's fields as a JSON tree and flat vectors. Reading builds only the types that are listed here."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.distributions import Distribution

from bayesmf.data.messages import show, warn
from bayesmf.estimators import RankSelection
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.anchor import Anchor, Directions, Structures
from bayesmf.models.component import Regressors
from bayesmf.models.components.factors import FactorDynamics
from bayesmf.models.components.registry import mean_terms, scale_components
from bayesmf.models.components.scales import Scales
from bayesmf.models.inputs import Part
from bayesmf.models.laws import Law
from bayesmf.models.observations.events import Events
from bayesmf.models.observations.links import Link
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.series_exog import SeriesExog
from bayesmf.models.parameters import BlockParameters, Parameters, Side, State
from bayesmf.models.plan import Draws
from bayesmf.models.priors import Priors
from bayesmf.models.specification import Specification
from bayesmf.results.record import Record
from bayesmf.results.storage import arrays, labels
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations

# Saved by the names of their fields. A new field with a default keeps old files readable; renaming or
# removing one makes a new format.
RECORDS: dict[str, type] = {
    "Anchor": Anchor,
    "BlockParameters": BlockParameters,
    "Correlations": Correlations,
    "CorrelationSide": CorrelationMatrix,
    "Directions": Directions,
    "Draws": Draws,
    "Dynamics": FactorDynamics,
    "Events": Events,
    "Law": Law,
    "Link": Link,
    "Model": Specification,
    "Parameters": Parameters,
    "Part": Part,
    "Posterior": Posterior,
    "Priors": Priors,
    "RankSelection": RankSelection,
    "Record": Record,
    "Regressors": Regressors,
    "Scales": Scales,
    "Scaling": Scaling,
    "SeriesExog": SeriesExog,
    "Settings": Settings,
    "Side": Side,
    "State": State,
    "Structures": Structures,
}
Builders = Mapping[str, Callable[..., Any]]


def record_types() -> dict[str, type]:
    return {**RECORDS, **mean_terms(), **scale_components()}


class UnknownContentError(ValueError):
    """The file has a type or a field that this version lacks."""


def field_names(record: Any) -> list[str]:
    return list(getattr(record, "_fields", None) or (field.name for field in fields(record) if field.init))


def encode(value: Any, vectors: arrays.Vectors) -> Any:
    """What JSON has stays as it is. Anything else becomes ``{its type's name: its parts}``."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, list):
        return [encode(item, vectors) for item in value]
    if isinstance(value, dict):
        return {"dict": [encode(list(pair), vectors) for pair in value.items()]}
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return {"array": arrays.pack(np.asarray(value), vectors)}
    tag, parts = _split(value)
    return {tag: encode(parts, vectors)}


def decode(node: Any, vectors: arrays.Vectors, records: Builders) -> Any:
    if isinstance(node, list):
        return [decode(item, vectors, records) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        return arrays.unpack(content, vectors)
    return _join(tag, decode(content, vectors, records), records)


def build(builder: Callable[..., Any], saved: dict[str, Any]) -> Any:
    for name in saved.keys() - inspect.signature(builder).parameters:
        raise UnknownContentError(f"{builder.__name__}.{name}")
    return builder(**saved)


def _split(value: Any) -> tuple[str, Any]:
    for tag, record in record_types().items():
        if isinstance(value, record):
            return tag, {name: getattr(value, name) for name in field_names(record)}
    if isinstance(value, Distribution):
        return "distribution", Law.of(value)
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return "number", [value.dtype.name, value.item()]
    if isinstance(value, pd.Index):
        return "index", labels.split_index(value)
    if isinstance(value, pd.DataFrame):
        return "frame", labels.split_frame(value)
    if isinstance(value, xr.DataArray):
        axes = {dim: value.get_index(dim) for dim in value.dims}
        attrs = {key: _attribute(key, item) for key, item in value.attrs.items()}
        return "panel", {"values": value.to_numpy(), "axes": axes, "name": value.name, "attrs": attrs}
    for tag, (kind, split, _) in labels.LABELS.items():
        if isinstance(value, kind):
            return tag, split(value)
    raise TypeError(
        f"A saved fit cannot hold {show(value)}, of type {type(value).__name__}. Label the panel with text, "
        "numbers, dates, or tuples of them."
    )


def _join(tag: str, parts: Any, records: Builders) -> Any:
    if tag in records:
        return build(records[tag], parts)
    if tag in labels.LABELS:
        return labels.LABELS[tag][2](parts)
    match tag:
        case "dict":
            return dict(parts)
        case "tuple":
            return tuple(parts)
        case "distribution":
            return parts.distribution()
        case "number":
            return np.dtype(parts[0]).type(parts[1])
        case "index":
            return labels.join_index(parts)
        case "frame":
            return labels.join_frame(parts)
        case "panel":
            axes = parts["axes"]
            return xr.DataArray(parts["values"], axes, tuple(axes), parts["name"], parts["attrs"])
    raise UnknownContentError(f"the type {tag!r}")


def _attribute(key: Any, value: Any) -> Any:
    """No result depends on the panel's attributes, so an odd one must not cost the user the fit."""
    try:
        encode(value, {})
    except TypeError:
        warn(f"The panel's attribute {show(key)}, of type {type(value).__name__}, is saved as text.")
        return str(value)
    return value
