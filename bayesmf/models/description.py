"""A model's equations and priors, in words."""

from bayesmf.core.specification import Specification
from bayesmf.terms import TERMS


def describe(model: Specification) -> str:
    parts = [part for term in TERMS if (part := term.describe(model))]
    texts: dict[str, str] = {}
    for part in parts:
        texts[part.symbol] = texts.get(part.symbol, "") + part.text
    priors = {name: law for part in parts for name, law in part.priors.items()}
    summands = ["D[t]", *(part.summand for part in parts if part.summand), "E[t]"]
    spread = model.priors.pooling_spread
    lines = [
        f"{'log Y[t]' if model.transform == 'log' else 'Y[t]'} = {' + '.join(summands)}",
        "",
        *(f"  {symbol}  {text}" if symbol else f"  {text}" for symbol, text in texts.items()),
        "",
        "Priors, in units where a series typically changes by 1 in a period",
        *(f"  {name:<20}{law}" for name, law in priors.items()),
        f"  * of the typical series; rows, columns and series stray by learnt spreads, about {spread:g}",
    ]
    return "\n".join(lines)
