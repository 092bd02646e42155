"""The benchmark's table and picture."""

from contenders import FROM_DATA, SOLVES
from matplotlib.figure import Figure

from keras_varmion.progress import percent
from keras_varmion.report.figures import plain_log_ticks
from keras_varmion.report.pictures import save, styled


@styled()
def show(results, picture):
    fits, seconds = results["fits"], results["query_seconds"]
    main = [fit for fit in fits if fit["budget"] == fits[0]["budget"]]
    solve = seconds[next(iter(SOLVES))]
    print(
        "| | parameters | error | fit, s | µs a query | repaid after |\n|---|---|---|---|---|---|"
    )
    for fit in main:
        query = seconds[fit["name"]]
        cost = fit["fit_seconds"] + fit["samples"] * seconds["sample"]
        repaid = (
            ""
            if fit["name"] in SOLVES
            else f"{round(cost / (solve - query), -3):,.0f}"
            if query < solve
            else "never"
        )
        print(
            f"| {fit['name']} | {fit['parameters']:,} | {percent(fit['error'])} "
            f"| {fit['fit_seconds']:.0f} | {1e6 * query:,.0f} | {repaid} |"
        )

    figure = Figure((11, 4.2))
    left, right = figure.subplots(1, 2, sharey=True)
    coarse = [fit for fit in main if fit["name"] in SOLVES][1:]
    left.plot(
        [1e6 * seconds[f["name"]] for f in coarse],
        [100 * f["error"] for f in coarse],
        "s-",
        color="grey",
        fillstyle="none",
        label="coarser finite elements",
    )
    left.axvline(1e6 * solve, color="grey", linestyle=":", label="the finite element solve")
    for i, fit in enumerate(fit for fit in main if fit["name"] not in SOLVES):
        name = fit["name"]
        style = (
            {"color": f"C{i}", "marker": "o"}
            if name in FROM_DATA
            else {"color": f"C{i}", "marker": "s", "fillstyle": "none"}
        )
        left.plot(
            1e6 * seconds[name], 100 * fit["error"], linestyle="", markersize=8, label=name, **style
        )
        curve = [other for other in fits if other["name"] == name and other not in main]
        right.plot([f["samples"] for f in curve], [100 * f["error"] for f in curve], **style)
    left.set(
        xscale="log",
        yscale="log",
        xlabel="µs a query",
        ylabel="mean error, %",
        title=f"{fits[0]['samples']:,} samples, up to {fits[0]['budget']} s of training",
    )
    right.set(
        xscale="log", xlabel="training samples", title=f"up to {fits[-1]['budget']} s of training"
    )
    for axis in (left.xaxis, left.yaxis, right.xaxis):
        plain_log_ticks(axis)
    figure.legend(loc="outside right upper", title="● data alone   □ with the equation")
    save(figure, picture)
