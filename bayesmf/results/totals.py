"""Totals over rows or columns: which labels go together, and the sums of their data and their draws."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES
from bayesmf.data.labels import find_labels
from bayesmf.data.messages import show, show_some


def axis_of(dim: object, panel: xr.DataArray, name: str, first: int = 1) -> int:
    """The axis that has this name, or else this role, among those from ``first`` on."""
    for names in (panel.dims, ROLES):
        if dim in names[first:]:
            return names.index(dim, first)
    raise ValueError(f"{name} takes the dimensions {show_some(panel.dims[first:])}, not {show(dim)}.")


class Groups(NamedTuple):
    """The rows or the columns, in groups that are each summed or averaged."""

    axis: int
    members: list[np.ndarray]
    labels: pd.Index
    average: bool = False

    @classmethod
    def of(cls, panel: xr.DataArray, axis: int, groups: Any, name: str) -> "Groups":
        """``groups`` maps each label to its group. It may have other labels too, so that it serves after ``sel``."""
        index, dim = panel.get_index(panel.dims[axis]), show(panel.dims[axis])
        if not isinstance(groups, Mapping | pd.Series) or not all(
            isinstance(group, Hashable) for _, group in groups.items()
        ):
            raise TypeError(
                f"{name} needs a dict from each label of {dim} to the name of its group, such as "
                f"{{{show(index[0])}: 'North', ...}}."
            )

        def complaint(absent: list[Hashable]) -> str:
            return (
                f"{name} has no group for {show_some(absent)} of {dim}. Give every label a group, such as 'other', "
                "or first leave some out."
            )

        named = {label: group for label, group in groups.items() if not pd.isna(group)}
        keys, names = (pd.Index(list(own), tupleize_cols=False) for own in (named, named.values()))
        codes, labels = names[find_labels(keys, index, complaint, or_as_text=True)].factorize()
        return cls(axis, [np.flatnonzero(codes == code) for code in range(len(labels))], labels)

    @classmethod
    def total(cls, panel: xr.DataArray, axis: int) -> "Groups":
        return cls(axis, [np.arange(panel.shape[axis])], pd.Index(["total"]))

    def of_panel(self, panel: xr.DataArray) -> xr.DataArray:
        """NaN wherever a member is, since a missing value is not a zero."""
        reduce, values = np.mean if self.average else np.sum, panel.to_numpy()
        parts = [reduce(values.take(own, self.axis), self.axis) for own in self.members]
        return relabelled(panel, np.stack(parts, self.axis), self.axis, self.labels)

    def of_draws(self, series: Callable[[int, int], np.ndarray], row: int, col: int) -> np.ndarray:
        """One member at a time, so that a total of many series takes no more memory than one."""
        members = self.members[row if self.axis == 1 else col]
        parts = (series(own, col) if self.axis == 1 else series(row, own) for own in members)
        return sum(parts, np.zeros(1)) / (len(members) if self.average else 1)


def relabelled(panel: xr.DataArray, values: np.ndarray, axis: int, labels: pd.Index) -> xr.DataArray:
    """Other values, with other labels along one axis."""
    coords = {dim: panel.get_index(dim) for dim in panel.dims}
    return xr.DataArray(values, coords | {panel.dims[axis]: labels.rename(panel.dims[axis])}, panel.dims)
