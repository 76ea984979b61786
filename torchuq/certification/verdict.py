"""Whether a design meets a tolerance on its probability of failure, and on what grounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchuq._core.arrays import Model, as_fraction
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.criterion import Fails, FailureCriterion, Side, Threshold
from torchuq._core.errors import InputError, warn_inaccurate, warn_unconverged
from torchuq._core.figures import BLUE, GREY, ORANGE, literal, new_figure
from torchuq._core.names import Output
from torchuq._core.result import Requirement, Result
from torchuq.certification.box import Bounds, Box, CubeModel
from torchuq.certification.emulator import Emulator, emulator_budget
from torchuq.certification.event import DEFAULT_TAIL, FailureEvent, ModelError, as_model_error, error_of, failing_side
from torchuq.certification.intervals import Known, as_interval
from torchuq.certification.kernel_error import ErrorBound, assumption_within, check_same_output
from torchuq.certification.knowledge import Expectation, InputMoments, Knowledge, Means
from torchuq.certification.ladder import lower_rungs, rung_labels
from torchuq.certification.optimal import Bound, Found, bounded_label, check_before_running, find_bound
from torchuq.certification.search import MORE_EFFORT, Effort
from torchuq.certification.surrogate import with_surrogate_error
from torchuq.simulation.adapter import ModelAdapter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOG_AXIS_BELOW = 0.02  # A tolerance under this fraction of the longest bar would be lost on a linear axis.


class Certificate(Result):
    """A verdict, with its grounds.

    Attributes:
        verdict: "certified", "not certified" or "undecided".
        reason: why, in a sentence.
        probability: the upper bound on failure, from all that is known.
        tolerance: the most that it may be.
        assumptions: what the verdict takes for granted.
        ladder: the bound as knowledge is added, by what is known.
        bound: the whole result for `probability`, with the worst-case distribution.
        converged: whether that search's restarts agreed, and an emulator was settled.
        calls: the points at which the model was evaluated, for all the rungs.
    """

    verdict: str
    reason: str
    probability: float
    tolerance: float
    assumptions: list[str]
    ladder: dict[str, float]
    bound: Bound
    converged: bool
    calls: int

    @property
    def certified(self) -> bool:
        """Whether the verdict is "certified"."""
        return self.verdict == "certified"

    @property
    def proved(self) -> float | None:
        """An upper bound that no distribution exceeds, where an inequality gives one. `bound.proof` has its grounds."""
        return self.bound.proved

    def plot(self) -> "Figure":
        """A figure of the ladder of bounds beside the tolerance."""
        figure, (panel,) = new_figure(height=1.4 + 0.42 * len(self.ladder))
        probabilities = list(self.ladder.values())
        colours = [GREY] * (len(self.ladder) - 1) + [BLUE]
        bars = panel.barh([literal(label) for label in self.ladder], probabilities, 0.65, color=colours)
        panel.bar_label(bars, fmt="%.3g", padding=3, fontsize=9, bbox={"color": "white", "pad": 0.5})
        panel.axvline(self.tolerance, color=ORANGE, linestyle="--", label=f"Tolerance {self.tolerance:g}")
        panel.set_xlabel(literal(f"Upper bound on {bounded_label(self.bound)}"))
        if self.tolerance < _LOG_AXIS_BELOW * max(probabilities) and min(probabilities) > 0:
            panel.set_xscale("log")
        panel.invert_yaxis()
        panel.margins(x=0.12)
        panel.grid(visible=False, axis="y")
        figure.legend(frameon=False, loc="outside upper right")
        return figure

    def _requirement(self) -> Requirement:
        event = bounded_label(self.bound)
        return Requirement(
            words=f"{event} must be at most {self.tolerance:g}, for every distribution that agrees with what is known.",
            verdict=self.verdict,
            is_met=self.certified,
            values={"Upper bound": self.probability, "Tolerance": self.tolerance},
            advice=f"{self.reason[0].upper()}{self.reason[1:]}." if self.verdict == "undecided" else "",
            assumptions=[f"{assumption[0].upper()}{assumption[1:]}." for assumption in self.assumptions],
        )

    def _headline(self) -> dict[str, Any]:
        return {
            "Verdict": self.verdict,
            "Upper bound": self.probability,
            "Margin of the search": self.bound.margin,
            **({} if self.bound.runs is None else {"Of that, from the emulator": self.bound.surrogate_margin}),
            **({} if self.proved is None else {"Proved upper bound": self.proved}),
            "Tolerance": self.tolerance,
            "Restarts that agree": f"{self.bound.agreeing} of {len(self.bound.restarts)}",
            **({} if self.bound.runs is None else {"Model runs": self.calls}),
        }

    def _figures(self) -> dict[str, "Figure"]:
        grounds = f"{self.verdict.capitalize()}: {self.reason}. It is assumed that {'; '.join(self.assumptions)}."
        return {f"The bound as knowledge is added. {grounds}": self.plot(), **self.bound._figures()}


@outside_inference_mode
def certify(
    model: Model,
    bounds: Bounds,
    threshold: Threshold,
    tolerance: float,
    mean: Means | None = None,
    input_moments: InputMoments | None = None,
    *,
    expectations: Sequence[Expectation] = (),
    fails: Fails | None = None,
    tail: Side = DEFAULT_TAIL,
    output: Output = None,
    model_error: ModelError | ErrorBound = 0,
    surrogate_error: bool = True,
    surrogate: bool | None = None,
    budget: int | None = None,
    ladder: bool = True,
    restarts: int = 8,
    population: int | None = None,
    generations: int | None = None,
    seed: int | None = 0,
) -> Certificate:
    """Whether the probability of failure is at most `tolerance` for every distribution that agrees with what is known.

    "not certified" shows such a distribution that exceeds it. "certified" needs a `proved` bound under it, or
    the restarts to agree on one that is under it by the search's margin, which is evidence and not a proof.
    Anything else is "undecided". From Bonnet (2021), *Robust
    certification of aerodynamic design by concentration-of-measure inequalities*, ch. 1.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them. Give a slow one a `budget`.
        bounds: each input's (low, high), or an `Inputs` of bounded marginals, of which only the ranges count.
        threshold: where failure begins: one number, or one for each output, by name or as a list.
        tolerance: the largest acceptable probability of failure.
        mean: the output's mean, or the means of some outputs by name. Like each moment, a mean is a number or
            (low, high), of which an end may be None.
        input_moments: for some inputs, the list E[x], E[x²], ..., with None for one that is not known.
        expectations: anything else that is known.
        fails: whether failure is at or "above" the threshold, which is the default, or at or "below" it. Likewise one,
            or one for each output.
        tail: another name for one `fails`.
        output: the outputs that can fail: a name, a position, or a list of those. With several, or with a vector,
            failure is that of any. A model with several outputs needs this, or a threshold for each.
        model_error: the most by which the model can differ from reality: one number, or one for each output by name.
            The threshold moves, and `mean` widens, by it. It may be what `error_bound` returned.
        surrogate_error: whether a surrogate's largest error in the box, at three stds, is added to `model_error`.
        surrogate: whether to search on an emulator, which is refined where the worst case lies and whose error enters
            the margin. By default that is done only if `budget` is given.
        budget: the most runs of an emulated model, 200 by default. Two fifths of them are spread over the whole box.
        ladder: whether also to compute the bounds from less knowledge. With an emulator they cost no runs.
        restarts: the independent searches.
        population: the members of each. By default it grows with the problem, as does `generations`.
        generations: the most generations of each.
        seed: for the search.

    Returns:
        The `verdict` with its `reason` and `assumptions`, the upper bound as `probability`, and the `ladder`.

    >>> certify(lambda x: x[:, 0], {"x": (0, 1)}, 0.75, tolerance=0.4, mean=0.25, ladder=False).verdict
    'certified'
    """
    tolerance = as_fraction(tolerance, "tolerance")
    criterion = FailureCriterion(threshold, failing_side(fails, tail))
    box = Box(bounds, model)
    error_assumptions = []
    if isinstance(model_error, ErrorBound):
        check_same_output(model_error, ModelAdapter(model, box.names).output_names, output)
        error_assumptions.append(assumption_within(model_error, box))
        model_error = model_error.value
    model_error = as_model_error(model_error)
    effort = Effort(restarts, population, generations, seed)
    knows_of_outputs = any(expectation.function is None for expectation in expectations)
    if model_error and knows_of_outputs:
        raise InputError("with model_error, the only expectation of the model's outputs that can be used is mean")

    most_runs = emulator_budget(surrogate, budget)
    emulator = None
    if most_runs is not None:
        solver = CubeModel(model, box, output, *criterion.named_outputs)
        check_before_running(solver, Knowledge(_widened(mean, model_error), input_moments, expectations), effort)
        emulator = Emulator(solver, most_runs, seed)

    def certificate(error: ModelError, *, with_ladder: bool) -> Certificate:
        on_cube = emulator or CubeModel(model, box, output, *criterion.named_outputs)
        event = FailureEvent(on_cube, criterion, output, error)
        known = Knowledge(_widened(mean, error), input_moments, expectations)
        found = _certificate(event, known, tolerance, error, effort, with_ladder)
        return dataclasses.replace(found, assumptions=found.assumptions + error_assumptions)

    total_error = None
    if surrogate_error:
        by_name = isinstance(mean, Mapping) or (mean is None and not isinstance(output, str | int))
        adapter = ModelAdapter(model, box.names)
        total_error = with_surrogate_error(model_error, adapter, box, output, by_name=by_name, calls=most_runs)
    if total_error is not None and knows_of_outputs:
        warn_inaccurate("the surrogate's error is left out, since it cannot widen an expectation other than mean")
    if total_error is None or knows_of_outputs:
        return certificate(model_error, with_ladder=ladder)
    cautious = certificate(total_error, with_ladder=ladder)
    if cautious.verdict != "not certified" or certificate(model_error, with_ladder=False).verdict == "not certified":
        return cautious
    reason = "the tolerance is exceeded only once the surrogate's error is allowed for: fit it to more runs"
    return dataclasses.replace(cautious, verdict="undecided", reason=reason)


def _certificate(
    event: FailureEvent, known: Knowledge, tolerance: float, model_error: ModelError, effort: Effort, ladder: bool
) -> Certificate:
    mean, input_moments, expectations = known
    found = find_bound(event, known, effort, upper=True)
    bound = found.bound

    moments = {name: listed for name, listed in (input_moments or {}).items() if len(listed)}
    labels = rung_labels(mean, moments, expectations)
    rungs = {labels[-1]: bound.probability}
    if ladder:
        lower = lower_rungs(found.admissible, mean, moments, labels, bound.probability, found.goal, effort)
        note = "" if bound.runs is None else ", emulated"
        rungs = {label + note: probability for label, probability in lower.items()} | rungs

    verdict, reason = _decide(found, tolerance)
    if verdict == "undecided" and not bound.converged:
        warn_unconverged(reason)
    return Certificate(
        verdict=verdict,
        reason=reason,
        probability=bound.probability,
        tolerance=tolerance,
        assumptions=[_trust_in_model(model_error), *bound.assumptions],
        ladder=rungs,
        bound=bound,
        converged=bound.converged,
        calls=event.model.adapter.calls,
    )


def _widened(mean: Means | None, model_error: ModelError) -> Means | None:
    """Where the model's means may lie, given those of reality."""

    def widen(value: Known, label: str | None) -> tuple[float, float]:
        low, high = as_interval(value, "mean")
        error = error_of(model_error, label)
        return low - error, high + error

    if mean is None:
        return None
    if isinstance(mean, Mapping):
        return {label: widen(value, label) for label, value in mean.items()}
    return widen(mean, None)


def _decide(found: Found, tolerance: float) -> tuple[str, str]:
    """The verdict and its reason."""
    bound = found.bound
    if bound.probability > tolerance and bound.checked:
        return "not certified", "a distribution that agrees with all that is known exceeds the tolerance"
    if bound.proved is not None and bound.proved <= tolerance:
        return "certified", f"the probability is at most {bound.proved:.4g} by {bound.proof}"
    if bound.runs is not None and not (bound.converged and bound.checked):
        return "undecided", found.trouble
    if not bound.converged:
        return "undecided", f"the restarts disagree, so the bound may be higher; {MORE_EFFORT}"
    if bound.probability + bound.margin > tolerance:
        return "undecided", f"the bound is too near the tolerance: the search may have missed up to {bound.margin:.2g}"
    agreeing = f"{bound.agreeing} of {len(bound.restarts)}"
    where = "" if bound.runs is None else f" on an emulator of {len(bound.runs)} runs"
    return "certified", f"{agreeing} independent searches{where} agree on a bound under the tolerance"


def _trust_in_model(model_error: ModelError) -> str:
    if not model_error:
        return "the model is exact"
    if isinstance(model_error, Mapping):
        within = " and ".join(f"{error:g} in {name}" for name, error in model_error.items())
    else:
        within = f"{model_error:g}"
    return f"the model is within {within} of reality, so the threshold here is moved and the mean widened by that"
