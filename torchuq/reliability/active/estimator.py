"""From runs to a probability: an emulator, a population to sum it over, and the record of how wrong it has been."""

import math

from scipy.special import ndtri
from torch import Tensor

from torchuq._core.criterion import system_margin
from torchuq._core.randomness import Stream
from torchuq.reliability.active.assessment import Assessment, assess
from torchuq.reliability.active.emulators.system import CONFIDENTLY_SAFE, SystemEmulator, answered_rows
from torchuq.reliability.active.populations import SMALLEST_PROBABILITY, Population, Sampling

# These are empirical. They trade the time between runs, and the number of runs, against the risk of a false stop.
_RETUNE_GROWTH = 1.15  # The runs grow by this factor between tunings of the hyperparameters,
_RETUNE_ERROR = 4  # unless the latest was this many standard deviations from its prediction.
RECENT_RUNS = 8  # The fewest predictions from which the inflation is judged.
_LARGEST_INFLATION = 30.0
_WORKING_COV = 0.1  # The sampling error that is good enough for choosing runs.
_SAMPLING_SHARE = 8  # The final sampling error is the tolerance over this, which adds 3% to the width of an interval.
_WORKING_GROWTH = 4  # A population that is too small for choosing runs grows by this, which halves its error.
_GROWTH_MARGIN = 1.15  # A final population aims this far beyond the size that it needs, since that is an estimate,
_LARGEST_GROWTH = 16  # and for the same reason grows by at most this in one step.
_CLEAR_ERRORS = 3  # Another population has found a new region if it is this many standard errors above the bound.
_POOR_COV = 1 / 3  # Of the tolerance. Fixed centres that leave a larger sampling error are badly placed.
_UNSEEN_FAILURES = 4  # When none of n random points fails, the probability is below this over n, with 98% confidence.


class Estimator:
    """Keeps an emulator fitted to the runs, and its probability assessed.

    Args:
        emulator: not yet fitted. `learn` must be called before anything else.
        population: the points to sum over.
        half_width: that of the bounds, in standard deviations.
        tolerance: the relative error that is aimed at.
        errors: the emulator's standardised errors at each run, before it learned of that run. It adds to the list.

    Attributes:
        assessment: the latest.
        runs_fitted: how many runs the emulator has learned from.
    """

    assessment: Assessment

    def __init__(
        self, emulator: SystemEmulator, population: Population, half_width: float, tolerance: float, errors: list[float]
    ) -> None:
        self.emulator = emulator
        self.population = population
        self.runs_fitted = 0
        self._half_width = half_width
        self._tolerance = tolerance
        self._errors = errors
        self._runs_at_tuning = 0
        self._saw_unexpected_failure = False

    @property
    def beta(self) -> float:
        """The reliability index of the estimate, which is finite even if that is 0."""
        return -float(ndtri(max(self.assessment.probability, SMALLEST_PROBABILITY)))

    @property
    def failure_is_out_of_reach(self) -> bool:
        """Whether even the upper bound is too small for the population to resolve."""
        population = self.population
        smallest = 1 / population.largest_size if population.is_monte_carlo else SMALLEST_PROBABILITY
        return self.assessment.upper < smallest or not self.assessment.upper_cov < 1

    def test_on(self, u: Tensor, margins: Tensor) -> bool:
        """Record the errors at new runs, before they are learned. Returns whether any of them failed unexpectedly."""
        self._errors += self.emulator.standardised_errors(u, margins).tolist()
        posterior, _ = self.emulator.posterior(u)
        predicted_safe = posterior.mean > CONFIDENTLY_SAFE * posterior.predictive_std
        failed = (system_margin(margins, self.emulator.system) <= 0) & answered_rows(margins)
        unexpected = bool((predicted_safe & failed).any())
        self._saw_unexpected_failure |= unexpected
        return unexpected

    def learn(self, u: Tensor, margins: Tensor) -> None:
        """Fit the emulator to all the runs, and assess it on a population that is good enough for choosing more."""
        population = self.population
        tune = self._should_tune(len(u))
        self.emulator.fit(u, margins, tune)
        self.runs_fitted = len(u)
        if tune:
            self._runs_at_tuning = len(u)
            self._saw_unexpected_failure = False
        if tune or self.assessment.upper_cov > _WORKING_COV:
            population.place(self.emulator, u, margins)
        # A Monte Carlo population is large, and most of its points stay certain while the hyperparameters stay.
        self._assess(earlier=self.assessment if population.is_monte_carlo and not tune else None)
        while self.assessment.upper_cov > _WORKING_COV and not population.is_adaptive:
            if not population.grow(_WORKING_GROWTH * len(population.u)):
                break
            self._assess()

    def change_emulator(self, emulator: SystemEmulator, u: Tensor, margins: Tensor) -> None:
        """Fit another emulator to all the runs, and go on with that."""
        self.emulator = emulator
        self._runs_at_tuning = 0
        self.learn(u, margins)

    def _should_tune(self, runs: int) -> bool:
        """It is always so at the first fit."""
        latest_was_far_off = bool(self._errors) and abs(self._errors[-1]) > _RETUNE_ERROR
        return runs >= _RETUNE_GROWTH * self._runs_at_tuning or self._saw_unexpected_failure or latest_was_far_off

    def refine(self) -> None:
        """Grow the population until its sampling error is small beside the tolerance and the emulator's error."""
        self._assess()
        while self.assessment.probability > SMALLEST_PROBABILITY:
            wanted_cov = max(self._tolerance, self.assessment.relative_error / 2) / _SAMPLING_SHARE
            if not self.assessment.cov > wanted_cov:
                break
            # The error falls as the root of the size.
            growth = min(_GROWTH_MARGIN * (self.assessment.cov / wanted_cov) ** 2, _LARGEST_GROWTH)
            if not self.population.grow(int(len(self.population.u) * growth)):
                break
            self._assess()

    def resample(self, u: Tensor, margins: Tensor) -> None:
        """Assess on a final population: a large one, and new if it is adaptive. `u` and `margins` are the runs."""
        self.population.place(self.emulator, u, margins)
        self.refine()

    def release_poor_centres(self, u: Tensor, margins: Tensor, stream: Stream) -> bool:
        """Make a population with fixed centres adaptive if it serves badly, and say whether that was done.

        Fixed centres are blind to a region that the emulator has found elsewhere, so an adaptive population is asked
        for a second opinion.
        """
        population = self.population
        if population.is_monte_carlo or population.is_adaptive:
            return False
        adaptive = Population(u.shape[1], population.first_size, stream, Sampling.ADAPTIVE)
        adaptive.place(self.emulator, u, margins)
        second = assess(self.emulator, adaptive, self._half_width, inflation=1)
        misses_a_region = second.probability * math.exp(-_CLEAR_ERRORS * second.cov) > self.assessment.upper
        samples_badly = self.assessment.cov > _POOR_COV * self._tolerance
        if not (misses_a_region or samples_badly):
            return False
        population.sampling = Sampling.ADAPTIVE
        self.resample(u, margins)
        return True

    def interval(self) -> tuple[float, float]:
        """From the emulator's error and the population's, added in quadrature on the log scale."""
        assessment = self.assessment
        size = len(self.population.u)
        if not assessment.probability > 0:
            undetectable = _UNSEEN_FAILURES / size if self.population.is_monte_carlo else SMALLEST_PROBABILITY
            upper = assessment.upper * math.exp(self._half_width * min(assessment.upper_cov, 1))
            return 0.0, min(max(upper, undetectable), 1.0)
        sampling_error = self._half_width * max(assessment.cov, 1 / size)

        def log_distance(bound: float) -> float:
            emulator_error = abs(math.log(max(bound, 1e-300) / assessment.probability))
            return math.hypot(emulator_error, sampling_error)

        log_probability = math.log(assessment.probability)
        lower = math.exp(log_probability - log_distance(assessment.lower)) if assessment.lower else 0.0
        upper = math.exp(min(log_probability + log_distance(assessment.upper), 0))
        return lower, upper

    def _assess(self, earlier: Assessment | None = None) -> None:
        self.assessment = assess(self.emulator, self.population, self._half_width, self._inflation(), earlier)

    def _inflation(self) -> float:
        """The RMS standardised error of the recent predictions, about one batch of them, but at least 1."""
        recent = self._errors[-max(RECENT_RUNS, default_batch(self.runs_fitted)) :]
        root_mean_square = math.sqrt(sum(error**2 for error in recent) / max(len(recent), 1))
        return min(max(root_mean_square, 1), _LARGEST_INFLATION)


def default_batch(runs: int) -> int:
    """A twelfth of the runs so far. So the fits number as the log of the runs, and a stop overshoots by at most 8%."""
    return runs // 12
