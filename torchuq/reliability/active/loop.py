"""The active-learning loop, in standard normal space. It never calls the model: it is asked, and told.

Its user repeats three calls: `update` learns from the runs and moves between the phases, `ask` gives the next points,
and `tell` takes their margins.

    DESIGN ──> (WIDENING) ──> LEARNING <──> CHECKING ──> DONE

LEARNING and CHECKING alternate as the stopping rule is met or lost. DONE takes five checks, in this order, each of
which may ask for runs or send the loop back:

1. `GapCheck`: runs where there are none, in the region that is taken to be safe.
2. `CrashCheck`: runs that find the edge of a region where the model gives no answer.
3. `ConfirmationCheck`: the rule still holds after more runs at the boundary.
4. `HiddenModeSearch`: far runs find no failure mode that the emulator has missed.
5. The rule holds on a final population, whose own sampling error is small.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from torchuq._core.randomness import Stream
from torchuq.reliability.active.caution import allow_for_crashes, unconverged_interval
from torchuq.reliability.active.checks import (
    CONFIRMING_RUNS,
    SEARCH_BETA,
    ConfirmationCheck,
    CrashCheck,
    GapCheck,
    meets_stopping_rule,
)
from torchuq.reliability.active.emulators.margin import CLIFF
from torchuq.reliability.active.emulators.readings import typical_margin
from torchuq.reliability.active.emulators.system import SystemEmulator, answered_rows
from torchuq.reliability.active.estimator import RECENT_RUNS, Estimator, default_batch
from torchuq.reliability.active.exploration import FEW_INPUTS, Coordinates, beside, first_design, wider_design
from torchuq.reliability.active.hidden_modes import HiddenModeSearch
from torchuq.reliability.active.populations import SMALLEST_PROBABILITY, Sampling
from torchuq.reliability.active.recipes import Recipe
from torchuq.reliability.result import History, Step
from torchuq.reliability.sampling.statistics import normal_score
from torchuq.reliability.space import NormalSpace

_FOOTHOLD_FRACTION = 0.8  # Of the steps, while a mode needs values. The rest go on in case it shows no more.
_EXACT = 0.1  # Of the tolerance: an emulator's error that is smaller than the population's own.
_EXPLORING_RUNS = 40  # Beyond the first design: about as many as the checks for unknown modes take.


class Phase(Enum):
    """Where the loop stands, as of its latest `update`."""

    DESIGN = auto()
    """There are too few runs for a fit. It asks for a design that fills the space."""
    WIDENING = auto()
    """The runs all had one outcome, so there is nothing to fit. It asks for points ever further out."""
    LEARNING = auto()
    """The emulator's error is too large. It asks for the points that reduce it most."""
    CHECKING = auto()
    """The stopping rule is met, or no failure is within reach. It asks for the runs that test that."""
    DONE = auto()
    """More runs would not help. If it is told of more all the same, it learns from them and decides anew."""


class Loop:
    """Fit, assess and choose, until the stopping rule has survived its checks.

    Attributes:
        phase: where it stands.
        shortfall: why the estimate cannot be trusted as of the latest `update`, or None once it can.
        u: the runs that it learns from, `(n, d)`.
        margins: their margins `(n, m)`, with NaN for a run that gave no answer.
        calls: the runs that have been paid for. Those that it started from are not counted, and far ones are.
        estimator: the emulator and its probability. There is one from the LEARNING phase on.
        history: the estimate at each update.
    """

    def __init__(self, space: NormalSpace, recipe: Recipe, history: History, confidence: float, stream: Stream) -> None:
        self.history = history
        self._space = space
        self._recipe = recipe
        self._half_width = normal_score(confidence)  # That of the interval, in standard deviations.
        self._stream = stream

        self.phase = Phase.DESIGN
        self.shortfall: str | None = "there are too few runs for an estimate"
        self.u = space.zeros(0)
        self.margins = self.u[:, :1]
        self.calls = 0
        self._planned = space.zeros(0)  # Points of a design or a check that have not yet been asked for.
        self._updated_at = (0, 0)  # The runs and the calls at the latest update.

        self.estimator: Estimator | None = None
        self._prediction_errors: list[float] = []  # The estimator's, kept here since they outlive it in a saved file.

        self._gaps = GapCheck()
        self._crashes = CrashCheck()
        self._confirmation = ConfirmationCheck()
        self._hidden_modes = HiddenModeSearch(space.dimension, stream)

    # Deciding

    def update(self) -> None:
        """Learn from the runs told since the last update, and move to the phase that they lead to."""
        self._refit_if_restored()
        told_so_far = (len(self.u), self.calls)
        if told_so_far == self._updated_at or not self._design_is_enough():
            return
        self._updated_at = told_so_far
        estimator = self._learn()
        if estimator is None:
            self.phase = Phase.WIDENING
            self.shortfall = "every run so far has had the same outcome, so no boundary is known"
            return
        if meets_stopping_rule(self._recipe, estimator) or estimator.failure_is_out_of_reach:
            self.phase = Phase.CHECKING
            round_in_progress = len(self._planned) > 0 or self._hidden_modes.awaited > 0
            if not round_in_progress:
                self._run_checks(estimator)
        else:
            self._return_to_learning()
        if self.phase is Phase.DONE:
            self.shortfall = self._final_shortfall(estimator)
        else:  # The checks may have assessed it anew, so this comes after them.
            self.shortfall = self._unfinished_because(estimator)
        self.history.add(self.calls, *self.estimate())

    def _design_is_enough(self) -> bool:
        recipe = self._recipe
        if self.phase is not Phase.DESIGN or len(self.u) >= recipe.initial:
            return True
        has_reached_a_stage = any(len(self.u) >= size for size in recipe.stages)
        return has_reached_a_stage and recipe.emulators.few_inputs_matter(self.u, self.margins)

    def _learn(self) -> Estimator | None:
        """The estimator, fitted to all the runs. None while they show nothing to learn."""
        recipe = self._recipe
        if self.estimator is None or recipe.emulators.is_outgrown(self.estimator.emulator, self.margins):
            emulator = recipe.emulators.choose(self.margins)
            if emulator is None:
                return None
            self.estimator = Estimator(
                emulator, recipe.population, self._half_width, recipe.tolerance, self._prediction_errors
            )
        if len(self.u) > self.estimator.runs_fitted:
            self.estimator.learn(self.u, self.margins)
        return self.estimator

    def _unfinished_because(self, estimator: Estimator) -> str:
        assessment = estimator.assessment
        if assessment.relative_error <= self._recipe.tolerance:
            return "the estimate has met its tolerance, but its checks are not finished"
        if not assessment.probability > 0:
            return "no failure has been found yet"
        return f"the emulator's error may still be {assessment.relative_error:.0%} of the probability"

    def _return_to_learning(self) -> None:
        self.phase = Phase.LEARNING
        self._confirmation.restart()

    def _run_checks(self, estimator: Estimator) -> None:
        """Go through the checks in order, as far as the first that needs more runs."""
        recipe = self._recipe
        if self._gaps.is_due(recipe, estimator, self.u):
            self._confirmation.restart()
            self._planned = self._gaps.plan(recipe, estimator, self.u, self._design_coordinates, self._stream)
            if len(self._planned):
                return
        crash_runs = self._crashes.plan(recipe, estimator)
        if crash_runs is not None:
            self._confirmation.restart()
            self._planned = crash_runs
            return
        if not self._confirmation.advance(len(self.u)):
            return
        if recipe.searches_hidden_modes:
            # A missed mode may take half of the tolerance, as the population's error may.
            negligible = max(estimator.assessment.probability * recipe.tolerance / 2, SMALLEST_PROBABILITY)
            beta = SEARCH_BETA if estimator.failure_is_out_of_reach else estimator.beta
            self._planned = self._hidden_modes.next_round(estimator.emulator, beta, negligible)
            if len(self._planned):
                return
        self._check_on_final_population(estimator)

    def _check_on_final_population(self, estimator: Estimator) -> None:
        """Stop if the rule holds on a fresh or larger population too."""
        estimator.resample(self.u, self.margins)
        if estimator.release_poor_centres(self.u, self.margins, self._stream):
            self._confirmation.restart()
            emulators = self._recipe.emulators
            if emulators.leave_gsir() and (emulator := emulators.choose(self.margins)) is not None:
                estimator.change_emulator(emulator, self.u, self.margins)
                self._return_to_learning()
                return
        if estimator.failure_is_out_of_reach or meets_stopping_rule(self._recipe, estimator):
            self.phase = Phase.DONE
        else:
            self._return_to_learning()

    def _final_shortfall(self, estimator: Estimator) -> str | None:
        """None, unless no failure was found, or two standard errors of the population exceed the tolerance."""
        if estimator.failure_is_out_of_reach:
            message = "no failure was found within reach. The interval is an upper bound, if the emulator is right"
            if estimator.population.is_monte_carlo:
                message += ". For a smaller probability use estimate"
            return message
        cov = estimator.assessment.cov
        if not cov > self._recipe.tolerance / 2:
            return None
        advice = "subset_simulation" if estimator.population.is_adaptive else "estimate, which samples adaptively"
        return f"the largest population leaves a sampling error of {cov:.0%}: use {advice}"

    def estimate(self) -> tuple[float, tuple[float, float]]:
        """The probability and its interval, whose upper end includes what hidden modes may still hold."""
        if self.estimator is None:
            return math.nan, (0.0, 1.0)
        probability = self.estimator.assessment.probability
        lower, upper = self.estimator.interval()
        if not probability > 0:
            return 0.0, (lower, upper)
        missed = self._hidden_modes.missed_probability(self.estimator.emulator)
        return probability, (lower, min(upper + missed, 1.0))

    def reported_interval(self) -> tuple[float, float]:
        """The interval of `estimate`, widened while the loop is unfinished, and for runs that gave no answer."""
        _, interval = self.estimate()
        if self.estimator is None:
            return interval
        if self.phase is not Phase.DONE:
            lower, upper = unconverged_interval(self.estimator, self.history.steps, has_explored=self.has_explored)
            interval = (lower, max(upper, interval[1]))
        return allow_for_crashes(interval, self.estimator)

    @property
    def has_explored(self) -> bool:
        """Whether there have been enough runs, or the right ones, to make an unknown failure mode unlikely."""
        if len(self.u) >= self._recipe.initial + _EXPLORING_RUNS:
            return True
        if self._recipe.searches_hidden_modes:
            return self._hidden_modes.is_finished
        return self._gaps.planned and self._confirmation.since is not None

    # Asking

    def ask(self, count: int | None, pending: Tensor) -> Tensor:
        """The next points: at most `count`, or as many as suit this step. `pending` ones are being run already."""
        recipe = self._recipe
        known = torch.cat([self.u, pending])
        if self.phase is Phase.DESIGN and not len(self._planned) and len(known) < recipe.initial:
            missing = next(size for size in (*recipe.stages, recipe.initial) if size > len(known)) - len(known)
            self._planned = first_design(missing, known, recipe.radius, self._design_coordinates, self._stream)
        if len(self._planned):
            count = count or len(self._planned)
            points = self._planned[:count]
            self._planned = self._planned[count:]
            return points
        count = count or self._batch_size()
        if self.phase in (Phase.DESIGN, Phase.WIDENING):
            growth = len(known) / recipe.initial
            return wider_design(count, known, recipe.radius, growth, self._design_coordinates, self._stream)
        return self._most_informative(count, pending)

    def _batch_size(self) -> int:
        if self._recipe.batch is not None:
            return self._recipe.batch
        if self._recipe.is_frugal and self.u.shape[1] > FEW_INPUTS and self._claims_to_be_exact():
            return CONFIRMING_RUNS
        least = 1 if self.u.shape[1] <= FEW_INPUTS else RECENT_RUNS  # With many inputs, one run changes little.
        return max(default_batch(len(self.u)), least)

    def _claims_to_be_exact(self) -> bool:
        """Whether the emulator has hardly any error left. If it is wrong about that, any one run will show it."""
        if self.phase is not Phase.CHECKING or self.estimator is None:
            return False
        return self.estimator.assessment.relative_error < _EXACT * self._recipe.tolerance

    def _most_informative(self, count: int, pending: Tensor) -> Tensor:
        """The points at the boundary from which the emulator learns most."""
        estimator = self.estimator
        assert estimator is not None
        classifier = estimator.emulator.classifier
        if classifier is not None and estimator.emulator.no_answer is None:
            distances = estimator.assessment.posterior.mean
            return classifier.farthest_on_boundary(estimator.population.u, distances, pending, count)
        footholds = estimator.emulator.footholds()
        if footholds is not None and self._stream.uniform(1) < _FOOTHOLD_FRACTION:
            return beside(footholds, count, self._stream)
        from torchuq.reliability.active.selection import choose_runs  # BoTorch is slow to load, so not before now.

        return choose_runs(self._recipe.acquisition, estimator, self._space, self.u, pending, count, self._stream)

    @property
    def _design_coordinates(self) -> Coordinates:
        """Those in which gaps between runs are measured. A classifier's uncertainty follows the gaps in its own."""
        classifier = None if self.estimator is None else self.estimator.emulator.classifier
        return self._recipe.design_coordinates if classifier is None else classifier.coordinates

    @property
    def awaits_far_runs(self) -> bool:
        """Whether the points being asked for lie so far out that a failed run there need not stop the analysis."""
        return self._hidden_modes.round_is_far_out and self._hidden_modes.awaited > 0

    # Telling

    def tell(self, u: Tensor, margins: Tensor, asked: Tensor, *, counted: bool = True) -> None:
        """Add runs.

        Args:
            u: where they were made, `(n, d)`.
            margins: what they gave, `(n, m)`.
            asked: the points that they answer, which differ from `u` if the user has rounded them.
            counted: whether they add to `calls`.
        """
        self._refit_if_restored()
        if counted:
            self.calls += len(u)
        in_round = self._hidden_modes.in_round(asked)
        if self.estimator is not None and in_round.any():
            self._hidden_modes.tell(u[in_round], self.estimator.emulator.scaled_system_margin(margins[in_round]))
            if self._hidden_modes.round_is_far_out:
                learned = ~in_round | self._shows_a_mode(self.estimator.emulator, margins)
                u = u[learned]
                margins = margins[learned]
        if not len(u):
            return
        if self.estimator is not None:
            failed_unexpectedly = self.estimator.test_on(u, margins)
            if failed_unexpectedly:
                self._gaps.planned = False
        outputs = max(self.margins.shape[1], margins.shape[1])  # Runs that gave no answer may have come as one column.
        self.margins = torch.cat([self.margins.expand(-1, outputs), margins.expand(-1, outputs)])
        self.u = torch.cat([self.u, u])

    def _shows_a_mode(self, emulator: SystemEmulator, margins: Tensor) -> Tensor:
        """Which far runs are worth learning: those that fail, and with many inputs only those that fail by far."""
        depth = 0.0
        if self.u.shape[1] > FEW_INPUTS:
            answered = answered_rows(self.margins)
            known = emulator.scaled_system_margin(self.margins[answered])
            depth = CLIFF * float(typical_margin(self.u[answered], known))
        return answered_rows(margins) & (emulator.scaled_system_margin(margins) <= -depth)

    # Saving

    def state(self) -> dict[str, Any]:
        """What a saved learner needs beside its options. The keys are part of the stored format."""
        return {
            "u": self.u,
            "margins": self.margins,
            "calls": self.calls,
            "queue": self._planned,
            "decided": self._updated_at,
            "fitted": self._has_emulator,
            "done": self.phase is Phase.DONE,
            "problem": self.shortfall,
            "errors": list(self._prediction_errors),
            "history": [tuple(step) for step in self.history.steps],
            "looked": self._gaps.planned,
            "crash_rounds": self._crashes.rounds,
            "calm_since": self._confirmation.since,
            "left_gsir": self._recipe.emulators.has_left_gsir,
            **self._hidden_modes.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up from a `state`. The emulator is not saved, but fitted again when it is first needed."""
        self.u = state["u"]
        self.margins = state["margins"]
        self.calls = state["calls"]
        self._planned = state["queue"]
        self._updated_at = tuple(state["decided"])
        self.phase = _saved_phase(state)
        self.shortfall = state["problem"]
        self._prediction_errors = list(state["errors"])
        self.history.steps = [Step(*row) for row in state["history"]]
        self._gaps.planned = state["looked"]
        self._crashes.rounds = state.get("crash_rounds", 0)
        self._confirmation.since = state["calm_since"]
        if state.get("left_gsir"):
            self._recipe.emulators.leave_gsir()
            self._recipe.population.sampling = Sampling.ADAPTIVE
        self._hidden_modes.restore(state)
        self._stream.numpy = self._stream.numpy.spawn(self.calls + 1)[-1]  # Not the same draws after every load.

    @property
    def _has_emulator(self) -> bool:
        return self.phase not in (Phase.DESIGN, Phase.WIDENING)

    def _refit_if_restored(self) -> None:
        if self.estimator is not None or not self._has_emulator:
            return
        estimator = self._learn()
        if estimator is None:
            self.phase = Phase.WIDENING
        elif self.phase is Phase.DONE:
            estimator.refine()


def _saved_phase(state: Mapping[str, Any]) -> Phase:
    """The phase that a saved loop was in. The file holds the facts that it follows from."""
    if state["done"]:
        return Phase.DONE
    if not state["fitted"]:
        has_been_updated = any(state["decided"])
        return Phase.WIDENING if has_been_updated else Phase.DESIGN
    check_in_progress = state["calm_since"] is not None or len(state["queue"]) > 0
    return Phase.CHECKING if check_in_progress else Phase.LEARNING
