"""A model's equations and priors, in words."""

from collections.abc import Mapping

from bayesmf.data.messages import show_some
from bayesmf.models.components.registry import COMPONENTS
from bayesmf.models.priors import LOG_SDS, innovations_log_sd, shown, shown_scale
from bayesmf.models.specification import Specification, season_lengths

# Redirected output on Windows is in a code page such as cp1252, which lacks these.
_PLAIN = str.maketrans({"Δ": "d", "√": "sqrt ", "…": "..."})


def describe(model: Specification) -> str:
    if model.factors_in == "levels" or model.priors.laws.keys() - {"noise_scale"}:
        return _in_levels(model)
    season = f", a season of {' and '.join(f'{own:g}' for own in season_lengths(model.season))}" * bool(
        model.season
    )
    priors = model.priors
    lines = [
        f"{_left_side(model)} = each series' own filter of its innovations, scale * Z[t]",
        "",
        "  Z  R F[t] C' + an idiosyncratic component that is correlated across rows and columns",
        "  F  a matrix autoregression about a slowly moving mean",
        "  The filter is the series' own dynamics, averaged over settings of",
        f"     a level, a slope, a drift, cycles{season} and white noise",
        *(f"  {line}" for line in _measurements(model)),
        *['  If trends or factors stand out in the levels, "auto" fits those instead']
        * (model.factors_in == "auto"),
        "",
        "Priors, in units where a series typically changes by 1 in a period",
        f"  {'scale':<20}{shown_scale(priors, 'noise_scale', innovations_log_sd(priors))} for the typical series",
        f"  {'settings':<20}weights learnt from the column and the panel",
        f"  {'correlations':<20}inverse Wishart, shrunk by a learnt amount",
    ]
    return "\n".join(lines)


def _in_levels(model: Specification) -> str:
    parts = [part for term in COMPONENTS if (part := term.describe(model))]
    texts: dict[str, str] = {}
    for part in parts:
        texts[part.symbol] = texts.get(part.symbol, "") + part.text
    priors = {name: law for part in parts for name, law in part.priors.items()}
    priors |= {name: law.written("g") for name, law in model.priors.laws.items() if name not in LOG_SDS}
    summands = ["D[t]", *(part.summand for part in parts if part.summand), "E[t]"]
    spread = shown(model.priors, "pooling_spread")
    lines = [
        f"{_left_side(model)} = {' + '.join(summands)}",
        "",
        *(f"  {symbol}  {text}" if symbol else f"  {text}" for symbol, text in texts.items()),
        *(f"  {line}" for line in _measurements(model)),
        "",
        "Priors, in units where a series typically changes by 1 in a period",
        *(f"  {name:<20}{law}" for name, law in priors.items()),
        f"  * of the typical series; rows, columns and series differ by learnt spreads, about {spread}",
    ]
    return "\n".join(lines).translate(_PLAIN)


def _left_side(model: Specification) -> str:
    if isinstance(model.transform, Mapping):
        return "f(Y[t])"
    name = model.transform[0] if isinstance(model.transform, tuple) else model.transform
    return f"{name} Y[t]" if name else "Y[t]"


def _measurements(model: Specification) -> list[str]:
    """A line for each distinct choice that is made by column."""
    lines, aggregation = [], model.aggregation
    if isinstance(model.transform, Mapping):
        for choice, labels in _columns_by_choice(model.transform).items():
            name = choice if isinstance(choice, str) else "{} from {:g} to {:g}".format(*choice)
            lines.append(f"f  {name} for {labels}")
    spans = (
        _columns_by_choice(aggregation) if isinstance(aggregation, Mapping) else {aggregation: "all columns"}
    )
    return lines + [
        f"Observed as the {own[0]} of {own[1]} periods: {labels}" for own, labels in spans.items() if own
    ]


def _columns_by_choice(choices: Mapping) -> dict:
    return {
        own: show_some(label for label in choices if choices[label] == own) for own in choices.values() if own
    }
