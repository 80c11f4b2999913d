"""A model's equations and priors, in words."""

from bayesmf.models.specification import Specification


def describe(model: Specification) -> str:
    priors, auto = model.priors, "chosen from the data"
    terms = {"trends": "R1 G[t] C1'", "factors": "R0 F[t] C0'", "shocks": "Rs W[t] Cs'"}
    present = [name for name in terms if getattr(model, name) is not None]
    left = "log Y[t]" if model.transform == "log" else "Y[t]"
    lines = [f"{left} = {' + '.join(['D[t]', *(terms[name] for name in present), 'E[t]'])}", ""]

    def autoregression(symbol: str, lags: int) -> str:
        earlier = [f"A{lag} {symbol}[t-{lag}] B{lag}'" for lag in range(1, lags + 1)]
        earlier = earlier if lags < 3 else [earlier[0], "…", earlier[-1]]
        return f"{symbol}[t] = {' + '.join([*earlier, 'U[t]'])}" + (", stable" if lags else "")

    for name, symbol in (("trends", "ΔG"), ("factors", "F"), ("shocks", "W")):
        if name in present:
            ranks = getattr(model, name)
            size = f"ranks {auto}" if ranks == "auto" else f"{ranks[0]} × {ranks[1]}"
            lines.append(f"  {symbol[-1]}  {name}, {size}: {autoregression(symbol, model.block_lags[name])}")
    drift = f"drift with {model.drift_changes} changes" if model.drift_changes else "drift"
    deterministic = [
        "intercept",
        *{True: [drift], None: [f"{drift} if there are trends"], False: []}[model.drift],
    ]
    deterministic += [f"season of {model.season} periods"] if model.season else []
    noise = {0: "white", "auto": f"AR, lags {auto}"}.get(model.noise_lags, f"AR({model.noise_lags})")
    tails = {"normal": "normal", "student": "Student t"}[model.errors]
    lines += [f"  D  each series' {', '.join(deterministic)}", f"  E  each series' noise: {noise}; {tails}"]
    if model.volatility:
        lines.append(
            "  One stochastic volatility scales all innovations"
            + ", if the data show one" * (model.volatility == "auto")
        )

    rows = {
        "loadings": f"Normal(anchor, {priors.loading_sd:g})" if present else None,
        "A, B": f"Normal(0, {priors.transition_sd:g} / √lag), cut to the stable region" if present else None,
        "scale of U": f"LogNormal(log {priors.innovation_scale:g}, {priors.innovation_log_sd:g})"
        if present
        else None,
        "intercept": f"Normal(0, {priors.intercept_sd:g} × the series' sd)",
        "drift *": f"Normal(0, {priors.drift_sd:g}); changes Normal(0, {priors.drift_change_sd:g})"
        if model.drift is not False
        else None,
        "season *": f"Normal(0, {priors.season_sd:g})" if model.season else None,
        "noise scale *": f"LogNormal(log {priors.noise_scale:g}, {priors.noise_log_sd:g})",
        "atanh noise pacf *": f"Normal(atanh {priors.noise_persistence:g} at lag 1, else 0; {priors.noise_pacf_sd:g})"
        if model.noise_lags
        else None,
    }
    lines += ["", "Priors, in units where a series typically changes by 1 in a period"]
    lines += [f"  {name:<20}{law}" for name, law in rows.items() if law]
    lines.append(
        f"  * of the typical series; rows, columns and series stray by learnt spreads, about {priors.pooling_spread:g}"
    )
    return "\n".join(lines)
