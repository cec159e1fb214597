"""``xmort value``."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from typer import echo

from xmort.cli.flags.members import members_advice
from xmort.cli.flags.options import command_line
from xmort.cli.price_source import seeded
from xmort.cli.printing.prices import (
    describe_mortality,
    describe_payments,
    describe_spouses,
    print_risks,
    print_valuation,
)
from xmort.cli.printing.tables import print_table
from xmort.cli.valuation.next_year import risk_over_one_year
from xmort.cli.valuation.previous import Previous
from xmort.cli.valuation.request import Scheme, ValueRequest, takes_request
from xmort.errors import XmortWarning

if TYPE_CHECKING:
    from xmort.report.valuation.record import Record
    from xmort.report.valuation.review import Review


@takes_request
def value(request: ValueRequest) -> None:
    """Value a pension scheme, and write a workbook and a page for its reviewer.

    FILE... is a population's life tables, a saved forecast, or a base table with --improvements.
    """
    from xmort.report.valuation.page import write_valuation_page
    from xmort.report.valuation.review import Review
    from xmort.report.valuation.workbook import write_workbook

    workbook, page = request.outputs()
    request = replace(request, flags=seeded(request.flags))
    with _noting() as notes, request.source.advice():
        previous = None if request.previous is None else Previous.of(request.previous)
        scheme = request.scheme(None if previous is None else previous.scheme)
        with members_advice():
            review = Review.of(scheme.basis.mortality, scheme.members, scheme.options)
        review = replace(
            review,
            steps=_steps(request, scheme, review),
            experience=scheme.basis.experience,
            change=None if previous is None else previous.change_to(scheme),
        )
        if request.one_year_risk:
            review = replace(review, next_year=risk_over_one_year(scheme, request.flags.n_draws))
    record = _record(request, review, notes)
    write_workbook(workbook, review, record)
    write_valuation_page(page, review, record, describe_payments(review.valuation, scheme.options))
    _print(review, scheme)
    echo(f"Saved {workbook} and {page}", err=True)


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Keep the warnings for the reviewer, as well as showing them."""
    notes: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, XmortWarning) and str(message) not in notes:
            notes.append(str(message))
        show(message, category, *place)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield notes


def _steps(request: ValueRequest, scheme: Scheme, review: "Review") -> list[str]:
    """Every assumption, in words."""
    modelling, contract, steps = request.modelling, request.contract, [*scheme.basis.steps]
    if modelling.ungroup:
        steps.append("The age groups were split into single years.")
    if modelling.extend_to is not None:
        steps.append(f"The tables were carried to age {modelling.extend_to}.")
    steps.append(f"{describe_mortality(review.basis, scheme.options, with_source=False)}.")
    steps.append(f"{describe_payments(review.valuation, scheme.options)}.")
    if contract.curve is not None:
        steps.append(f"Yield curve: {scheme.options['rate'].attrs['source']}.")
    if spouses := describe_spouses(review.valuation):
        steps.append(f"{spouses}.")
    return steps


def _record(request: ValueRequest, review: "Review", notes: list[str]) -> "Record":
    from xmort.report.valuation.record import Record

    seed = str(request.flags.seed)
    drew = request.one_year_risk or str(review.valuation.attrs.get("seed")) == seed
    arguments = [*sys.argv[2:], *(["--seed", seed] if drew else [])]
    files = request.files() | {"life tables": request.inputs.paths()}
    return Record.of(command_line(seed if drew else None), arguments, files, notes)


def _print(review: "Review", scheme: Scheme) -> None:
    mortality = describe_mortality(review.basis, scheme.options, with_source=False)
    described = "\n  ".join([mortality, *scheme.basis.steps])
    print_valuation(review.valuation, described, scheme.options, ("member", "members"))
    if review.next_year is not None:
        count = review.next_year.sizes["path"]
        print_risks(review.next_year, f"Risk over one year, on {count:,} simulated years")
    if review.change is not None:
        steps = review.changes.set_index("step")
        print_table(steps, "The change since the previous valuation", decimals=0)
