"""Seeded random input for the parsers of times, numbers and headers.

Each input is read, or refused by a message of ours that does not advise what was given. A long file gives the same
panel, warnings and error whether or not it goes the quick way. BAYESMF_FUZZ=100 makes the run 100 times as long.
"""

import io
import os
import random
import re
import time
import traceback
import tracemalloc
import warnings

import pandas as pd
import pytest

from bayesmf.data import as_panel, read_panel
from bayesmf.data.readers import bulk, read
from tests.data.test_read_cross_tabulations import ONE_COLUMN, TWO_COLUMNS
from tests.data.test_read_layouts import PERIODS, SERIES
from tests.data.test_read_text import KEYS, LONG, WIDE

ROUNDS = int(os.environ.get("BAYESMF_FUZZ", 1))
MOST_SECONDS, MOST_BYTES = 2, 200e6
TIMES = [
    "{y}", "{y}-{k:02}", "{y}{k:02}", "{y}.{k}", "{k}/{y}", "{y}Q{k}", "{y}-T{k}", "{y}w{k}", "{y}-W{k:02}",
    "{y}-S{k}", "{y}M{k}", "FY{y}-{k:02}", "d_{k}", "{y}-01-{k:02}", "{k}/1/{y}", "{y}-03-01 {k:02}:00",
    "{y}-10-31T{k:02}:00+02:00", "{k} Jan {y}", "{y}01{k:02}", "{k}", "{k}e trimestre {y}",
    "{y}-01-03/{y}-01-{k:02}", "{k:02}-{k:02}",
]  # fmt: skip
CELLS = [
    "", " ", "0", "-1", "1.234", "1,5", '"1,234"', '"2,5"', "1e5", "1e999", "-nan", "inf", "NA", "nAn", ":", "-",
    "(D)", "1.5p", "+2", ".5", " 7 ", "1\u00a0234", "1\u200b5", "５", "²", "9" * 25, "#x", '"', '"a\nb"', ' "a"',
    "\r", "Total", "Sex: M", "2020", "0000", "99999", "2020Q1", "2020-13", "2020-02-30", "9999-12-31", "Jan", "GEO",
    "TIME", "year", "value", "date", "a,b\\c", "Source: x",
]  # fmt: skip
OPTIONS = {
    "time": ["year", "date", "TIME", ["year", "month"]], "row": ["GEO", "Fuel", "country"], "col": ["Sex", "item"],
    "value": ["value", "oil", ["2020"]], "split": ["_", " "], "frequency": ["month", "year", "quarter"],
    "decimal": [".", ","], "dayfirst": [True, False], "empty_keys": ["drop", "fill"], "skip": [["Total"], ["Malta"]],
    "na_values": [["-"], ["(D)"]], "date_format": ["excel", "%Y"], "sep": [",", ";"], "header": [["a", "b", "c"]],
    "where": [{"GEO": "Malta"}, {"item": "gdp"}], "encoding": ["cp1252", "ascii"],
}  # fmt: skip
FILES = [
    (LONG, KEYS), (WIDE, KEYS), *((text, {}) for text in SERIES.values()),
    *((text, {"row": "Fuel"}) for text in PERIODS.values()), *((text, {"row": "GEO"}) for text in ONE_COLUMN.values()),
    *((text, {"row": "GEO", "col": "Sex"}) for text in TWO_COLUMNS.values()),
]  # fmt: skip


def outcome(call, given):
    """All that a user sees of a call, which must be quick, and raise only errors of our own."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            y = call()
            result = y.dims, y.values.tobytes(), [list(map(str, y.get_index(dim))) for dim in y.dims]
        except ValueError as error:
            result, place = str(error), traceback.extract_tb(error.__traceback__)[-1]
            if "bayesmf" not in place.filename or not place.line.startswith("raise"):
                raise
    assert time.process_time() - start < MOST_SECONDS
    assert not [str(own) for own in caught if own.category is not UserWarning]
    said = [str(own.message) for own in caught] + [result] * isinstance(result, str)
    for name, value in given.items():
        assert not re.search(
            rf"(?:[Pp]ass|(?<!number )with|or) {name}={re.escape(repr(value))}", " ".join(said)
        )
    return result, said


def from_text(text, options):
    return outcome(lambda: read_panel(io.BytesIO(text.encode()), **options), options)


def damaged(rng, lines, separator=","):
    """`lines` of cells as text, after a few slips."""
    lines = [list(line) for line in lines]
    for _ in range(rng.choice([0, 1, 1, 2, 3])):
        line, at = lines[k := rng.randrange(len(lines))], rng.randrange(len(lines[k]))
        match rng.randrange(9):
            case 0:
                lines.insert(k, list(rng.choice([lines[0], line, [""]])))
            case 1:
                lines.insert(k, [rng.choice(CELLS), *[rng.choice(["", "word"])] * (len(line) - 1)])
            case 2:
                line.insert(at, rng.choice(CELLS))
            case 3:
                lines[k] = line[: max(at, 1)]
            case _:
                line[at] = rng.choice(CELLS)
    return "".join(separator.join(line) + "\n" for line in lines)


def times(rng):
    year = rng.choice([1, 99, 1600, 1969, 2014, 2020, 2020, 2262, 9998])
    spelling, first, step = rng.choice(TIMES), rng.choice([0, 1, 1, 11, 50]), rng.choice([1, 1, 2, 13])
    labels = [spelling.format(y=year + k // 4, k=first + k % 4 * step) for k in range(rng.randrange(1, 9))]
    if rng.random() < 0.5:
        labels[rng.randrange(len(labels))] = rng.choice([*CELLS, rng.choice(TIMES).format(y=year, k=first)])
    name = rng.choice(["time", "week", "month", "year"])
    return outcome(
        lambda: as_panel(pd.DataFrame({name: labels, "row": 0, "col": 0, "value": 1}), time=name), {}
    )


def numbers(rng):
    cells = ["".join(rng.choices("0123456789" * 2 + ".,.,-+e ()%'$p", k=rng.randrange(7))) for _ in range(3)]
    options = rng.choice([{}, {"decimal": "."}, {"decimal": ","}])
    return from_text("year;a\n" + "".join(f"{2000 + k};{cell}\n" for k, cell in enumerate(cells)), options)


def headers(rng):
    text, options = rng.choice(FILES)
    options = options | {
        name: rng.choice(OPTIONS[name]) for name in rng.sample(list(OPTIONS), rng.randrange(3))
    }
    return from_text(damaged(rng, [line.split(",") for line in text.splitlines()]), options)


@pytest.mark.parametrize("parse", [times, numbers, headers])
def test_input_is_read_or_refused(parse):
    parse(random.Random(0))  # for the imports
    for seed in range(100 * ROUNDS):
        if seed % 10 == 0:  # tracing is slow
            tracemalloc.start()
        try:
            parse(random.Random(seed))
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
        except BaseException as error:
            error.add_note(f"The seed was {seed}.")
            raise
        finally:
            tracemalloc.stop()


def long_file(rng):
    separator, spelling = (
        rng.choice([",", ",", ";", "\t"]),
        rng.choice(["{:.2f}", "{:.3f}", "{:.0f}", '"{:.1f}"']),
    )
    mark, absent = rng.choice(".,") if separator != "," else ".", rng.choice(["", "NA", ".."])

    def values(count):
        return [
            spelling.format(rng.gauss(0, 99)).replace(".", mark) if rng.random() > 0.1 else absent
            for _ in range(count)
        ]

    match rng.randrange(3):
        case 0:
            lines, options = [["year", "GEO", "item", "value"]], {"time": "year", "row": "GEO", "col": "item"}
            lines += [
                [f"{1990 + k // 4}", ["Malta", "São Tomé"][k % 2], f"0{k % 4 // 2}", *values(1)]
                for k in range(160)
            ]
        case 1:
            zone, options = rng.choice(["", "Z", "+01:00"]), {}
            lines = [["date", "oil", "gas"]]
            lines += [[f"2020-01-{1 + k // 24:02} {k % 24:02}:00{zone}", *values(2)] for k in range(160)]
        case _:
            lines, options = (
                [["GEO", "2020", "2021"], *([f"r{k}", *values(2)] for k in range(160))],
                {"row": "GEO"},
            )
    text = damaged(rng, lines, separator).replace("\n", rng.choice(["\n", "\r\n"]))
    extra = rng.choice([None, None, None, "skip", "decimal", "na_values", "empty_keys", "where"])
    return text, options | ({extra: rng.choice(OPTIONS[extra])} if extra else {})


def test_the_quick_way_agrees_with_the_careful_one(monkeypatch):
    monkeypatch.setattr(bulk, "_END", 20)
    files, compared = [], 0

    def recorded(*arguments):
        files.append(bulk.bulk_file(*arguments))
        return files[-1]

    monkeypatch.setattr(read, "bulk_file", recorded)
    for seed in range(30 * ROUNDS):
        text, options = long_file(random.Random(seed))
        monkeypatch.setattr(bulk, "FEWEST_LINES", 100)
        found = from_text(text, options)
        if files.pop() is not None:
            monkeypatch.setattr(bulk, "FEWEST_LINES", 10**9)
            assert found == from_text(text, options), f"The seed was {seed}."
            compared += 1
    assert compared >= 10 * ROUNDS


def test_a_long_file_goes_the_quick_way_and_cites_true_lines(monkeypatch):
    lines = [f"{1000 + k // 2},{'NA' if k % 2 else '007'},x,{k}.25\n" for k in range(2400)]
    monkeypatch.setattr(read, "text_sheet", None)
    y = read_panel(io.StringIO("Made up\n\ntime,row,col,value\n" + "".join(lines) + "\nSource: nobody\n"))
    assert (list(y.indexes["row"]), list(y.values.ravel())) == (
        ["007", "NA"],
        [k + 0.25 for k in range(2400)],
    )
    for k in (1200, 2390):
        with pytest.raises(ValueError, match=rf"'{k}\.2S' \(line {k + 2}"):
            read_panel(io.StringIO("time,row,col,value\n" + "".join(lines).replace(f"{k}.25", f"{k}.2S")))
