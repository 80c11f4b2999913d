"""Panels to split, and blocks that run in lockstep in this process."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.runtime.lockstep import Host, Member, Order


def sales(periods=48, items=72, stores=3, missing=0.03):
    """Half of the stores' series are random walks. All share two by two persistent factors."""
    rng = np.random.default_rng(0)
    row, col = (
        np.c_[rng.uniform(0.5, 1, items), rng.normal(0, 0.6, items)],
        np.c_[np.ones(stores), np.linspace(-1, 1, stores)],
    )
    factors = rng.normal(size=(periods, 2, 2))
    for time in range(1, periods):
        factors[time] += 0.5 * factors[time - 1]
    errors = 0.6 * row @ factors @ col.T + rng.normal(size=(periods, items, stores))
    units = np.exp(rng.normal(0, 0.5, (items, 1)) + rng.normal(0, 0.5, stores))
    values = 200 + np.where(np.arange(stores) % 2, errors.cumsum(0), errors) * units
    values[rng.random(values.shape) < missing] = np.nan
    labels = {"month": pd.period_range("2020-01", periods=periods, freq="M")}
    labels |= {"item": [f"i{k}" for k in range(items)], "store": [f"s{k}" for k in range(stores)]}
    return xr.DataArray(values, labels, tuple(labels))


def run(host, program, members, on_sum=lambda total: None):
    order = Order(program, members)
    while True:
        answer = host.advance(order)
        while not answer.ready:
            answer = host.wait()
        if answer.error:
            raise answer.error
        if answer.results is not None:
            return [answer.results[own.number] for own in members]
        on_sum(answer.total)
        order = Order(total=answer.total)


def on_blocks(function, spans, side):
    """``function(split, span)`` for each block."""
    members = [
        Member(k, side, own.stop - own.start, spans[-1].stop, Path(), 30.0, 0) for k, own in enumerate(spans)
    ]
    return run(Host(1), lambda _, split, bar: (None, function(split, spans[split.member.number])), members)


def without_actors(on_sum=lambda total: None, on_disk=False):
    """In place of ``run_in_lockstep``. It spares the messages, which are most of a small panel's time."""

    def run_here(client, members, placed, programs, bar):
        host, members = Host(1), [own._replace(shelf_bytes=10**8 * on_disk) for own in members]
        run(host, programs[0], members)
        return run(host, programs[1], members, on_sum)

    return run_here
