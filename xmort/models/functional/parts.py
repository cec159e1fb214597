"""The principal components and scores that ``xmort.fit`` shows of a functional model."""

from collections.abc import Sequence

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.functional.structures import Decomposition, Term
from xmort.models.parts import Part, PartsLayout, PartType
from xmort.models.transforms import Transform, curve_attrs, resolve_transform


def most_components(n_components: int | str, n_years: int) -> int:
    """The most components that one decomposition of ``n_years`` can have."""
    return max(n_years - 2, 1) if isinstance(n_components, str) else min(n_components, n_years)


def functional_layout(
    transform: str | Transform, ages: Ints, slots: int, *, multilevel: bool
) -> PartsLayout:
    """A decomposition takes up to ``slots`` components; a multilevel model has two."""
    parts = {
        "mean_curve": PartType(("age",), curve_attrs(transform)),
        "components": PartType(("component", "age"), {"quantity": "components"}),
        "scores": PartType(("component", "year")),
        "residuals": PartType(
            ("year", "age"),
            {"quantity": "residuals", "long_name": "residual, on the transformed scale"},
        ),
        "variance_explained": PartType(("component",)),
        "score_form": PartType(("component",), empty=np.array("", dtype="U40")),
        "n_components": PartType((), empty=0),
    }
    coords = {
        "age": ("age", ages if resolve_transform(transform).covers_open_group else ages[:-1]),
        "component": ("component", np.arange(slots * (2 if multilevel else 1)) + 1),
    }
    if multilevel:
        parts["common_share"] = PartType(())
        coords["scope"] = ("component", np.repeat(["common", "own"], slots))
    return PartsLayout(parts, coords)


def functional_parts(
    decomposition: Decomposition, forms: Sequence[str], ages: Ints, layout: PartsLayout
) -> dict[str, Part]:
    """The parts other than residuals, at the ``ages`` of the curves, in the layout's slots."""
    n_members, n_years = len(decomposition.mean), decomposition.terms[0].scores.shape[1]
    n_slots = len(layout.coords["component"][1])
    slots_each = n_slots // 2 if "scope" in layout.coords else n_slots
    components = np.full((n_members, n_slots, len(ages)), np.nan)
    scores = np.full((n_members, n_slots, n_years), np.nan)
    explained = np.full((n_members, n_slots), np.nan)
    score_form = np.full((n_members, n_slots), "", dtype="U40")
    # A member's own term is its last, and takes the last slots.
    ends = np.full(n_members, n_slots)
    terms = list(zip(decomposition.terms, decomposition.split(np.array(forms)), strict=True))
    for term, names in reversed(terms):
        ends[term.members] -= slots_each
        start = ends[term.members][0]
        place = term.members, slice(start, start + len(names))
        components[place], scores[place] = term.shapes, term.scores
        explained[place], score_form[place] = term.variance_explained, names
    parts = {
        "mean_curve": Part(decomposition.mean, {"age": ages}),
        "components": Part(components, {"age": ages}),
        "scores": Part(scores),
        "variance_explained": Part(explained),
        "score_form": Part(score_form),
        "n_components": Part((score_form != "").sum(axis=1)),
    }
    if "scope" in layout.coords and n_members > 1:
        parts["common_share"] = Part(_common_share(*decomposition.terms))
    return parts


def _common_share(common: Term, *own: Term) -> Floats:
    """The common scores' share of the variance of each member's scores."""
    shared, *others = (term.scores.var(axis=1).sum() for term in (common, *own))
    with np.errstate(invalid="ignore"):
        return shared / (shared + np.array(others))
