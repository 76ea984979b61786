"""From one table of coupons to the A- and B-basis values of each condition."""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from torchuq._core.arrays import ArrayLike, to_numpy
from torchuq._core.errors import InputError, check_choice, warn_inaccurate
from torchuq._core.figures import BLUE, COLOURS, INK, ORANGE, literal, new_figure
from torchuq._core.labels import Labels, as_labels
from torchuq._core.result import Result, plain
from torchuq.inference.handbook.basis import BasisValue
from torchuq.inference.handbook.checks import Check, check_rows
from torchuq.inference.handbook.coupons import Coupons, normalised
from torchuq.inference.handbook.flow_chart import METHODS, Route, find_route, shortfall
from torchuq.inference.handbook.pooling import POOLED_METHODS, Pool

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ONLY_CONDITION = "all"
_MOST_IN_HEADLINE = 6


class Allowables(Result):
    """The basis values of each condition.

    Attributes:
        b: each condition's B-basis, with its `value`, `method`, `reason`, `checks`, `outliers` and `notes`.
        a: likewise its A-basis. Without conditions, the one key is "all".
        pooled: the conditions that share their scatter.
        checks: the tests that decided on pooling.
        batches: the batch of each coupon of each condition, if they were given.
        modified_cv: whether the modified CV was asked for.
    """

    b: dict[str, BasisValue]
    a: dict[str, BasisValue]
    pooled: list[str]
    checks: dict[str, Check]
    batches: dict[str, list[str]] | None
    modified_cv: bool

    @property
    def table(self) -> "DataFrame":
        """A row for each condition: its statistics, `B` and `A`, the method, and whether each is only an estimate."""
        import pandas as pd

        return pd.DataFrame([self._row(name) for name in self.b], pd.Index(list(self.b), name="condition"))

    def _row(self, condition: str) -> dict[str, Any]:
        b = self.b[condition]
        a = self.a[condition]
        return {
            "coupons": b.count,
            "batches": None if self.batches is None else len(set(self.batches[condition])),
            "mean": float(b.samples.mean()),
            "cv": float(b.samples.std() / b.samples.mean()),
            "B": b.value,
            "A": a.value,
            "method": b.method if a.method == b.method else f"{b.method} (B), {a.method} (A)",
            "B_is_estimate": bool(b.notes),
            "A_is_estimate": bool(a.notes),
            "outliers": len(b.outliers),
        }

    def summary(self) -> dict[str, Any]:
        checks = {name: asdict(check) for name, check in self.checks.items()}
        table = {condition: self._row(condition) for condition in self.b}
        return plain({"table": table} | super().summary() | {"checks": checks})

    def plot(self) -> "Figure":
        """Draw each condition's coupons, batch beside batch, with its basis values.

        Returns:
            A Matplotlib figure.
        """
        figure, (panel,) = new_figure()
        for place, (condition, b) in enumerate(self.b.items()):
            values = to_numpy(b.samples)
            labels = [""] * b.count if self.batches is None else self.batches[condition]
            order = list(dict.fromkeys(labels))
            numbers = np.array([order.index(label) for label in labels])
            places = place + 0.7 * ((numbers + 0.5) / len(order) - 0.5)
            panel.scatter(places, values, s=14, color=INK, alpha=0.7, linewidths=0, label="Coupons, by batch")
            flagged = np.isin(values, [own.value for own in b.outliers])
            if flagged.any():
                ring = {"s": 80, "facecolors": "none", "edgecolors": ORANGE}
                panel.scatter(places[flagged], values[flagged], label="Outlier (kept)", **ring)
            panel.hlines(b.value, place - 0.4, place + 0.4, BLUE, label="B-basis")
            panel.hlines(self.a[condition].value, place - 0.4, place + 0.4, ORANGE, "--", label="A-basis")
        panel.set_xticks(range(len(self.b)), map(literal, self.b))
        panel.set(xlabel="Condition", ylabel="Value")
        handles, names = panel.get_legend_handles_labels()
        entries = dict(zip(names, handles, strict=True))
        panel.legend(entries.values(), entries, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def _probability_plot(self) -> "Figure":
        figure, (panel,) = new_figure()
        for number, (condition, b) in enumerate(self.b.items()):
            values = np.sort(to_numpy(b.samples))
            scores = special.ndtri((np.arange(b.count) + 0.5) / b.count)
            colour = COLOURS[number % len(COLOURS)]
            panel.plot(scores, values, "o", markersize=4, color=colour, label=literal(condition))
            panel.plot(scores, values.mean() + values.std(ddof=1) * scores, color=colour, linewidth=0.8)
        panel.set(xlabel="Normal score", ylabel="Value")
        panel.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def _figures(self) -> dict[str, "Figure"]:
        return {
            "The coupons and their basis values": self.plot(),
            "Normal probability plot. Normal coupons would follow their line": self._probability_plot(),
        }

    def _headline(self) -> dict[str, Any]:
        shown = list(self.b.items())[:_MOST_IN_HEADLINE]
        return {f"B-basis{' estimate' * bool(b.notes)}, {condition}": b.value for condition, b in shown}

    def _tables(self) -> dict[str, list[list[Any]]]:
        values: list[list[Any]] = [["Condition", "Coupons", "Mean", "CV (%)", "B-basis", "", "A-basis", "", "Method"]]
        reasons: list[list[Any]] = [["Condition", "Why this method", "Notes"]]
        checks: list[list[Any]] = [["Condition", "Test", "Statistic", "Significance", "Passed"]]
        outliers: list[list[Any]] = [["Condition", "Row, from 0", "Value", "Among"]]
        for condition, b in self.b.items():
            a = self.a[condition]
            row = self._row(condition)
            marked = [b.value, "estimate" * bool(b.notes), a.value, "estimate" * bool(a.notes)]
            values.append([condition, b.count, row["mean"], 100 * row["cv"], *marked, row["method"]])
            reasons.append([condition, b.reason, "; ".join(dict.fromkeys(b.notes + a.notes))])
            checks += [[condition, *own] for own in check_rows(b.checks)]
            outliers += [[condition, own.row, own.value, own.among] for own in b.outliers]
        checks += [["together", *own] for own in check_rows(self.checks)]
        tables = {
            "Allowables" + ", with the modified CV" * self.modified_cv: values,
            "How each was found": reasons,
            "Checks": checks,
            "Outliers, which were all kept": outliers,
        }
        return {caption: rows for caption, rows in tables.items() if len(rows) > 1}


def allowables(
    samples: ArrayLike,
    conditions: Labels | None = None,
    batches: Labels | None = None,
    *,
    method: Literal[
        "auto", "pooled_std", "pooled_cv", "normal", "lognormal", "weibull", "nonparametric", "anova"
    ] = "auto",
    pool: bool = True,
    modified_cv: bool = False,
    thickness: ArrayLike | None = None,
    nominal_thickness: float | None = None,
) -> Allowables:
    """The A- and B-basis values of each condition, with the handbook's diagnostics.

    It follows the "Composite Materials Handbook" (CMH-17-1G), 2012, volume 1, chapter 8. Conditions whose batches are
    alike are pooled if their stds, or else their CVs, are alike and the pooled deviations are normal. Each other
    condition stands alone, as in `basis_value(method="auto")`. Outliers are flagged, and never dropped.

    Args:
        samples: the measured strengths, `(n,)`.
        conditions: each coupon's test environment, as names or numbers, `(n,)`.
        batches: each coupon's batch, likewise.
        method: "auto", or the one method for all conditions. It warns if the coupons reject that.
        pool: whether "auto" may pool conditions. Pool only those that fail in the same mode.
        modified_cv: whether to raise a CV under 8% by the handbook's rule, for the normal and pooled methods.
        thickness: each coupon's cured ply thickness, `(n,)`, to normalise a strength that the fibres govern.
        nominal_thickness: the thickness to normalise to, in the same unit.

    Returns:
        The `table`, and the details of each value in `b` and `a`.
    """
    check_choice("method", method, (*METHODS, *POOLED_METHODS))
    values = normalised(samples, thickness, nominal_thickness)
    everything = Coupons.of(values, batches)
    labels = [_ONLY_CONDITION] * len(values) if conditions is None else as_labels(conditions, "conditions", len(values))
    groups = {name: everything.where(np.array(labels) == name) for name in dict.fromkeys(labels)}
    _warn_of_respelled_labels("conditions", labels)
    if everything.batches is not None:
        _warn_of_respelled_labels("batches", everything.batches.tolist())
    routes = {name: _route_of(name, coupons, method, modified_cv) for name, coupons in groups.items()}
    pooling = _Pooling()
    if method in POOLED_METHODS:
        pooling = _forced_pooling(routes, method)
    elif method == "auto" and pool:
        pooling = _chosen_pooling(groups, modified_cv)

    found: dict[str, dict[str, BasisValue]] = {"B": {}, "A": {}}
    for name, coupons in groups.items():
        outliers = coupons.outliers()
        for basis, by_condition in found.items():
            value, used, route = pooling.bound(name, basis, routes[name])
            too_few = shortfall(coupons, basis, used)
            by_condition[name] = BasisValue(
                value=value,
                basis=basis,
                method=used,
                count=len(coupons.values),
                samples=values[coupons.rows.tolist()],
                reason=route.explanation(basis),
                checks=route.checks,
                outliers=outliers,
                notes=[note for note in (*route.doubts, *coupons.doubts_of_sign(value, basis), too_few) if note],
            )
        # Few programmes test enough for an A-basis, so its shortfall is only marked in the table.
        for doubt in found["B"][name].notes + routes[name].doubts_of_outliers(outliers):
            warn_inaccurate(f"allowables: {doubt}" if conditions is None else f"allowables, {name}: {doubt}")
    return Allowables(
        b=found["B"],
        a=found["A"],
        pooled=list(pooling.routes),
        checks=pooling.checks,
        batches={name: own.batches.tolist() for name, own in groups.items() if own.batches is not None} or None,
        modified_cv=modified_cv,
    )


@dataclass(frozen=True)
class _Pooling:
    """The pool, if there is one, with its members' routes. `remark` says why there is none."""

    pool: Pool | None = None
    routes: dict[str, Route] = field(default_factory=dict)
    checks: dict[str, Check] = field(default_factory=dict)
    remark: str = ""

    def bound(self, condition: str, basis: str, alone: Route) -> tuple[float, str, Route]:
        """A condition's basis value, its method's name, and the route to it."""
        if self.pool is not None and condition in self.routes:
            return self.pool.bound(condition, basis), self.pool.method, self.routes[condition]
        try:
            value, name = alone.bound(basis)
        except InputError as error:
            raise InputError(f"condition {condition!r}: {error}") from None
        return value, name, replace(alone, reason=f"{self.remark} {alone.reason}".strip())


def _route_of(condition: str, coupons: Coupons, method: str, modified_cv: bool) -> Route:
    if len(coupons.values) < 2:
        raise InputError(f"condition {condition!r} has only 1 coupon (row {coupons.rows[0]}), and needs at least 2")
    try:
        return find_route(coupons, "normal" if method in POOLED_METHODS else method, modified_cv)
    except InputError as error:
        raise InputError(f"condition {condition!r}: {error}") from None


def _forced_pooling(routes: dict[str, Route], method: str) -> _Pooling:
    pool = Pool(method, {name: route.coupons.values for name, route in routes.items()})
    objections = [f"pooling is in doubt, since {objection}" for objection in pool.objections()]
    members = {}
    for name, route in routes.items():
        of_batches = ["the batches differ, so this condition should not be pooled"] * route.batches_differ
        members[name] = replace(route, method=method, doubts=of_batches + objections)
    return _Pooling(pool, members, pool.checks())


def _chosen_pooling(groups: dict[str, Coupons], modified_cv: bool) -> _Pooling:
    routes = {name: find_route(coupons, "normal", modified_cv) for name, coupons in groups.items()}
    routes = {name: route for name, route in routes.items() if not route.batches_differ}
    if len(routes) < 2:
        return _Pooling()
    values = {name: route.coupons.values for name, route in routes.items()}
    has_cvs = all(x.mean() > 0 for x in values.values())
    checks: dict[str, Check] = {}
    objections = []
    for method in POOLED_METHODS if has_cvs else POOLED_METHODS[:1]:
        pool = Pool(method, values)
        checks |= pool.checks()
        if not pool.objections():
            shared = "CV" if method == "pooled_cv" else "std"
            reason = f"{', '.join(routes)} are pooled: they pass the tests of batches, equal {shared}s and normality."
            members = {name: replace(route, method=method, reason=reason, doubts=[]) for name, route in routes.items()}
            return _Pooling(pool, members, checks)
        objections += pool.objections()
    return _Pooling(checks=checks, remark=f"Nothing was pooled: {'; '.join(objections)}.")


def _warn_of_respelled_labels(name: str, labels: list[str]) -> None:
    first_spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        first = first_spellings.setdefault(label.casefold(), label)
        if first != label:
            warn_inaccurate(f"{name} has both {first!r} and {label!r}, which were taken as different")
