"""The seven figures of Shang and Haberman's paper."""

from collections.abc import Iterator
from typing import Any

from xmort import plot
from xmort.lifetable.summaries import gini_concentration
from xmort.report.html import Picture, as_png, new_panels
from xmort.report.paper.study import Study


def figures(study: Study) -> Iterator[Picture]:
    """In the paper's order, each linked to the name of its file."""

    def rainbow(data: Any, **options: Any) -> bytes:
        figure, axes = new_panels(2)
        plot.rainbow(data, ax=axes, **options)
        return as_png(figure)

    gini, (ax,) = new_panels()
    gini.set_figwidth(2 * gini.get_figwidth())
    plot.fan(study.table, gini_concentration, ax=ax)
    ax.set_ylabel("Gini coefficient of deaths")
    short, long = (f"to {int(one['year'][-1])}" for one in (study.short, study.long))
    drawn = {
        "deaths": ("Observed deaths by age", rainbow(study.table)),
        "gini": ("How concentrated deaths are among the ages", as_png(gini)),
        "cdf": ("Observed distribution functions", rainbow(study.table, cumulative=True)),
        "logit_cdf": ("Their logits", rainbow(study.table, transform="cdf")),
        "cdf_forecast": (
            f"Distribution functions, forecast by ufts {short}",
            rainbow(study.short, cumulative=True),
        ),
        "deaths_forecast": (f"Deaths, forecast by ufts {short}", rainbow(study.short)),
        "deaths_long_forecast": (f"Deaths, forecast by mlfts {long}", rainbow(study.long)),
    }
    for number, (name, (caption, png)) in enumerate(drawn.items(), start=1):
        yield Picture(png, f"Figure {number}. {caption}", f"figure_{number}_{name}.png")
