"""A pension scheme's members, mortality and terms, and everything that follows from them."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import Adjustment
from xmort.actuarial.by_status import Mortalities, joined_by_status
from xmort.actuarial.experience import warn_of_other_basis
from xmort.actuarial.graduation import graduate
from xmort.actuarial.one_year_risk import one_year_risk
from xmort.actuarial.roll_forward import Valuation, roll_forward
from xmort.actuarial.scheme_basis import SchemeBasis
from xmort.actuarial.sensitivities import sensitivities
from xmort.actuarial.terms import Terms
from xmort.actuarial.valuation import value_portfolio
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data
from xmort.errors import OptionError, ReadError, XmortWarning, no_warnings
from xmort.io.atomic import all_or_none
from xmort.io.formats.workbook import SIGNATURES
from xmort.members.rows import People, Rows
from xmort.report.record import read_sheets, stored_valuation
from xmort.report.scheme import Provenance, Review, write_workbook
from xmort.report.scheme_page import write_valuation_page
from xmort.validation import check_choice

FileName = str | os.PathLike[str]

_TERMS = [name for name in list(inspect.signature(value_portfolio).parameters)[2:] if name != "by"]
_OF_OTHER_RISKS = ("stress", "qx_stress", "individual_deaths", "n_draws")
_SAME_SCHEME = 1e-3
"""A saved forecast that is fitted again may give a slightly different value."""
_NO_RISK: dict[str, Any] = {
    "levels": (),
    "stress": (),
    "qx_stress": None,
    "individual_deaths": False,
}


class Scheme:
    """A pension scheme's members, their mortality, and the terms on which they are valued.

    Parameters
    ----------
    members
        As for :func:`value_portfolio`, such as :func:`read_policies` gives.
    data
        Whatever :func:`value_portfolio` values on: a forecast, a projected basis or a life table,
        or a dict of those by status.
    base, base_year
        A base table, or a dict of them by status, which the forecast in ``data`` improves. Given
        apart like this, the forecast can be refitted for :meth:`one_year_risk`, and tested.
    qx_factor, age_shift
        As for :func:`adjust`. They apply to ``base``, or else to ``data``.
    experience, smooth_ratio
        What :func:`experience` found on the basis before any ``qx_factor``, which it then gives:
        the credible ratio, by amounts if there are any, or the smooth one of :func:`graduate`.
    improvements
        A scale or a flat rate. It projects the table in ``data``; or it projects ``base``, and
        the forecast in ``data`` gives only the risk.
    long_run_rate, jump_off
        Carry that scale to another long-term rate, as :func:`converge_scale` does.
    to_year
        The last year of a projection, as for :func:`project`.
    **terms
        ``date``, ``rate`` and the other arguments of :func:`value_portfolio`.

    Examples
    --------
    >>> members = pd.DataFrame({"age": [58, 60], "sex": "F", "amount": 1000, "NRA": 65})
    >>> members["status"] = ["Retired", "Deferred"]
    >>> table = xmort.datasets.usa().sel(year=2017)
    >>> scheme = xmort.Scheme(members, table, improvements=0.015, date="2025-06-30", rate=0.04)
    >>> scheme.value(by="status").best_estimate.to_series().round(-3).to_dict()
    {'deferred': 11000.0, 'pensioner': 16000.0}
    >>> scheme.write("valuation.xlsx")
    """

    def __init__(
        self,
        members: People,
        data: Mortalities,
        *,
        base: Mortalities | None = None,
        base_year: int | None = None,
        qx_factor: Adjustment | None = None,
        age_shift: Adjustment | None = None,
        experience: xr.Dataset | None = None,
        smooth_ratio: bool = False,
        improvements: Adjustment | None = None,
        long_run_rate: Adjustment | None = None,
        jump_off: int | None = None,
        to_year: int | None = None,
        **terms: Any,
    ) -> None:
        for name in terms:
            check_choice("argument of a scheme", name, _TERMS, OptionError)
        if terms.get("individual_deaths") and terms.get("seed") is None:
            terms["seed"] = int(np.random.default_rng().integers(2**63))
        self._members, self._terms = Rows(members, what="members").frame.copy(), terms
        self._experience, self._sources = experience, dict[str, str]()
        self._notes: list[str] = []
        with noting(self._notes):
            if experience is not None or smooth_ratio:
                if kind_of(experience) is not Kind.EXPERIENCE or qx_factor is not None:
                    raise OptionError(
                        "`experience` is what xmort.experience gave, in place of `qx_factor`."
                    )
                qx_factor, self._sources["qx_factor"] = _ratio_of(experience, smooth_ratio)
            tables = joined_by_status(data), None if base is None else joined_by_status(base)
            self._basis = SchemeBasis(
                *tables,
                base_year,
                qx_factor,
                age_shift,
                improvements,
                long_run_rate,
                jump_off,
                to_year,
            )
            self._mortality = self._basis.mortality
            if experience is not None:
                with no_warnings():
                    unadjusted = replace(self._basis.central, qx_factor=None).mortality
                warn_of_other_basis(experience, unadjusted)

    def __repr__(self) -> str:
        when = self._terms.get("date") or self._terms.get("year")
        return f"<xmort.Scheme of {len(self._members):,} rows{f', on {when}' if when else ''}>"

    @property
    def mortality(self) -> Data:
        """The life tables or the forecast that the members are valued on, with all adjustments."""
        return self._mortality

    def value(self, by: str | None = None) -> xr.Dataset:
        """The Dataset of :func:`value_portfolio`.

        Parameters
        ----------
        by
            Any column, ``"status"`` or ``"tranche"``, which becomes a dimension.
        """
        return value_portfolio(self._mortality, self._members, **self._terms, by=by)

    def sensitivities(self) -> xr.Dataset:
        """The value when one assumption changes, on the central mortality.

        Returns
        -------
        xarray.Dataset
            ``value``, ``change`` and ``relative_change``, by ``assumption``. The long-run rate is
            among them if the basis has one: that of the default model, or of a converging scale.
        """
        with no_warnings():  # They are the valuation's.
            return sensitivities(self._basis, self._members, Terms.among(self._terms))

    def one_year_risk(self, **options: Any) -> xr.Dataset:
        """The Dataset of :func:`one_year_risk`, from refits of the scheme's own forecast.

        Parameters
        ----------
        **options
            ``n_draws``, ``levels`` and ``seed``. The last two are by default the scheme's.
        """
        basis = self._basis
        if not basis.follows_forecast:
            raise OptionError(
                "The risk over one year refits a forecast, so it needs a population's tables. A "
                "table or a prescribed scale does not move with next year's data."
            )
        terms = {name: value for name, value in self._terms.items() if name not in _OF_OTHER_RISKS}
        if not np.size((terms | options).get("levels", 1)):
            raise OptionError("The risk over one year needs some levels, and none are asked for.")
        return one_year_risk(
            basis.central.data, self._members, **basis.adjustments, **terms | options
        )

    def change_since(self, previous: Scheme | FileName) -> xr.Dataset:
        """Roll an earlier valuation forward to this one, in steps that add up to the change.

        The steps are ``unwinding``, ``benefits paid``, ``deaths``, ``increases``, ``members``,
        ``terms``, ``interest``, and then those of mortality and of the paths, as in
        :func:`explain_change`. Lives are matched by ``id``, or else by birth and sex.

        Parameters
        ----------
        previous
            A scheme, or the workbook that :meth:`write` made of one. No other file is opened.

        Returns
        -------
        xarray.Dataset
            The best estimates ``before`` and ``after``, and by ``step`` the ``change`` and the
            ``value`` that it leads to. Its attributes count the deaths, leavers and joiners.
            ``retiming`` is the part of ``terms`` that comes only from counting instalments and
            rises from the new date.
        """
        return roll_forward(_earlier(previous), self._valuation())

    def write(
        self,
        path: FileName,
        *,
        page: FileName | None = None,
        by: str | None = None,
        previous: Scheme | FileName | None = None,
        one_year_risk: xr.Dataset | None = None,
        backtest: bool = True,
    ) -> None:
        """Write a workbook, and a page for its reviewer. Both replace any old ones, or neither.

        Parameters
        ----------
        path
            The workbook, ending in ``.xlsx``. It also holds what :meth:`change_since` needs.
        page
            By default beside it, ending in ``.html``.
        by
            A column by which to show the value too.
        previous
            Adds the change since that valuation.
        one_year_risk
            Adds what :meth:`one_year_risk` gave.
        backtest
            Whether the page tests the forecast's model on its last years.
        """
        outputs = output_paths(Path(path), None if page is None else Path(page))
        is_file = isinstance(previous, str | os.PathLike)
        if is_file and outputs[0].resolve() == Path(previous).expanduser().resolve():  # type: ignore[arg-type]
            raise OptionError(f"{path} is the previous valuation, and would be lost.")
        review = review_of(self, Provenance(), by, previous)
        if one_year_risk is not None:
            _check_own_risk(one_year_risk, review.inputs.point)
        write_review(replace(review, next_year=one_year_risk), *outputs, backtest=backtest)

    def _valuation(self, valued: xr.Dataset | None = None) -> Valuation:
        if valued is None:
            with no_warnings():
                valued = value_portfolio(self._mortality, self._members, **self._terms | _NO_RISK)
        best = valued["best_estimate"]
        totals = (float(np.sum(each.values)) for each in (best, valued.get("point", best)))
        return Valuation(self._basis, self._members, Terms.among(self._terms), *totals)


def _ratio_of(study: Any, is_smooth: bool) -> tuple[xr.DataArray, str]:
    """The factor that a study supports, and what it is."""
    if "year" in study.dims:
        raise OptionError('`experience` gives one ratio for all years. Study without by="year".')
    if is_smooth:
        ratio = graduate(study)["ratio"]
        return ratio, "the graduated ratio of actual to expected deaths, by lives"
    by, ending = ("amounts", "_by_amount") if "actual_by_amount" in study else ("lives", "")
    ratio = study[f"credible_ratio{ending}"].reset_coords(drop=True)
    return ratio, f"the credibility-weighted ratio of actual to expected deaths, by {by}"


def _check_own_risk(risk: Any, point: float) -> None:
    """Another scheme's risk would stand on the page as if it were this one's."""
    if not isinstance(risk, xr.Dataset) or "drift" not in risk:
        raise OptionError("`one_year_risk` is the Dataset that scheme.one_year_risk() gives.")
    if abs((start := float(risk["point"].sum())) - point) > _SAME_SCHEME * point:
        raise OptionError(
            f"`one_year_risk` starts from the value {start:,.0f}, but this scheme's is "
            f"{point:,.0f}. Give what its own one_year_risk() gives."
        )


def _earlier(previous: Scheme | Valuation | FileName) -> Valuation:
    if isinstance(previous, Scheme):
        return previous._valuation()
    if isinstance(previous, Valuation):
        return previous
    if not isinstance(previous, str | os.PathLike):
        raise OptionError("The previous valuation is a Scheme, or the name of its workbook.")
    if (stored := stored_valuation(Path(previous))) is None:
        raise ReadError(
            f"{previous} holds no record of a valuation. If xmort 0.2 wrote it, the command "
            "`xmort value --previous` can still repeat it from its files."
        )
    return stored


def review_of(
    scheme: Scheme,
    provenance: Provenance,
    by: str | None,
    previous: Scheme | Valuation | FileName | None,
) -> Review:
    """Everything that the workbook and the page show. ``provenance`` gains the warnings."""
    earlier, terms = None if previous is None else _earlier(previous), dict(scheme._terms)
    for name in ("levels", "stress", "qx_stress"):
        if np.isscalar(terms.get(name)):
            terms[name] = [terms[name]]
    provenance.warnings.extend(note for note in scheme._notes if note not in provenance.warnings)
    with noting(provenance.warnings):
        value = partial(value_portfolio, scheme.mortality, scheme._members)
        valued, split = value(**terms), None if by is None else value(**terms | _NO_RISK, by=by)
        valuation = scheme._valuation(valued)
        change = None if earlier is None else roll_forward(earlier, valuation)
    provenance = replace(provenance, sources=scheme._sources | provenance.sources)
    review = Review.of(valuation, valued, scheme.sensitivities(), provenance)
    return replace(review, split=split, experience=scheme._experience, change=change)


def output_paths(workbook: Path, page: Path | None) -> tuple[Path, Path]:
    """The two files, checked before any work is done."""
    workbook = workbook.expanduser()
    page = workbook.with_suffix(".html") if page is None else page.expanduser()
    if workbook.suffix.lower() != ".xlsx":
        raise OptionError(f"The workbook's name must end in .xlsx, not {workbook}.")
    if page.suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"The page's name must end in .html, not {page}.")
    if _is_other_workbook(workbook):
        raise OptionError(
            f"{workbook} is not a valuation, and its data would be lost. Choose another name, or "
            "delete it first."
        )
    return workbook, page


def _is_other_workbook(path: Path) -> bool:
    """One that cannot be read counts too: members' data often come locked with a password."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file, no_warnings():
            is_workbook = file.read(8).startswith(SIGNATURES)
            return is_workbook and len(read_sheets(path, "Value", "About")) < 2
    except ReadError:
        return True
    except OSError:  # The writing will say what is wrong.
        return False


def write_review(review: Review, workbook: Path, page: Path, *, backtest: bool) -> None:
    with all_or_none():
        write_workbook(workbook, review)
        write_valuation_page(page, review, backtest=backtest)


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Keep xmort's warnings for the reviewer, whatever the filters, and then give them as usual."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=XmortWarning) as caught:
            yield
    finally:
        for message, warning in {str(each.message): each for each in caught}.items():
            if issubclass(warning.category, XmortWarning) and message not in notes:
                notes.append(message)
            warnings.warn_explicit(message, warning.category, warning.filename, warning.lineno)
