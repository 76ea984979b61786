"""The named methods, as parts for the one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchuq._core.criterion import System, system_margin
from torchuq._core.randomness import Stream
from torchuq.reliability.active.emulators.classification import Classifier
from torchuq.reliability.active.emulators.coordinates import PhysicalCoordinates, normal_coordinates
from torchuq.reliability.active.emulators.gsir import GSIREmulator
from torchuq.reliability.active.emulators.interface import Emulator, Regression
from torchuq.reliability.active.emulators.margin import MarginEmulator
from torchuq.reliability.active.emulators.readings import Reading
from torchuq.reliability.active.emulators.regression import BestRegression, ProcessEmulator
from torchuq.reliability.active.emulators.surrogate import SurrogateEmulator
from torchuq.reliability.active.emulators.system import MOST_SEPARATE, SystemEmulator, answered_rows
from torchuq.reliability.active.exploration import FEW_INPUTS, Coordinates
from torchuq.reliability.active.options import LearningOptions, Stop
from torchuq.reliability.active.populations import Population, Sampling
from torchuq.reliability.space import NormalSpace
from torchuq.surrogates.processes.gaussian_process import GaussianProcess
from torchuq.surrogates.processes.sparse_trend import sparse_trend

_TOLERANCE = 0.1
_CLASSIFIER_TOLERANCE = 0.15  # A run gives a classifier only one bit, so its error falls slowly.
_MONTE_CARLO_POPULATION = 20_000  # Both sizes are only a start: a population grows until its error is small.
_IMPORTANCE_POPULATION = 8000
_FEWEST_FOR_NETWORK = 30  # A network holds some of its runs out, to size its intervals on.
_SMALLEST_STAGE = 30  # Fewer runs can hardly tell a few inputs that matter from hundreds that do not.
_MONTE_CARLO_RADIUS = 4.0  # Of the first design, in standard deviations. A Monte Carlo population reaches no further.
_RADIUS = 4.5  # For the others. A wider design would see rarer failures, and crash more solvers.
_MOST_UNEXPLAINED = 0.25  # Of a margin's standard deviation: the inputs that matter then make 94% of its variance.


class EmulatorFactory:
    """Chooses the emulator for a method, from the first runs.

    Args:
        space: the inputs.
        system: how the margins combine.
        options: the method and its keywords.
        gradients: those of the margins at a few points, `(k, m, d)`, if the model gives any.

    Attributes:
        has_left_gsir: whether `gsir` has gone over to the emulators of `estimate`.
    """

    def __init__(self, space: NormalSpace, system: System, options: LearningOptions, gradients: Tensor | None) -> None:
        self.smooth_coordinates = PhysicalCoordinates(space, smooth=True)
        self.has_left_gsir = False
        self._coordinates = PhysicalCoordinates(space)
        self._space = space
        self._dimension = space.dimension
        self._system = system
        self._options = options
        self._gradients = gradients

    def choose(self, margins: Tensor) -> SystemEmulator | None:
        """An emulator for runs with these margins `(n, m)`, not yet fitted. None if they show nothing to learn."""
        method = self._options.method
        answers = margins[answered_rows(margins)]
        fewest_answers = 3 + (self._options.predictors if method == "gsir" else 1)
        if len(answers) < fewest_answers:
            return None
        distinct = len(answers.unique(dim=0))
        if distinct == 1:
            return None
        is_pass_or_fail = distinct == 2 and self._dimension <= FEW_INPUTS
        if method == "al_svm" or (method == "estimate" and is_pass_or_fail):
            failing = system_margin(answers, self._system) <= 0
            if failing.all() or not failing.any():
                return None
            return SystemEmulator(self._system, self._classifier, answers, most_separate=1)
        may_split = self._system == "series" or answers.shape[1] == 1

        def make(column: int | None) -> Emulator:
            return MarginEmulator(self._regression(column), self._coordinates, may_split=may_split)

        return SystemEmulator(self._system, make, answers)

    def few_inputs_matter(self, u: Tensor, margins: Tensor) -> bool:
        """Whether a linear trend in a few inputs explains nearly all of each margin `(n, m)`, at runs `(n, d)`."""
        if not answered_rows(margins).all() or margins.shape[1] > MOST_SEPARATE:
            return False
        z = self._coordinates(u)
        return all(
            Reading.of(u, column).is_plain and sparse_trend(z, column).error < _MOST_UNEXPLAINED for column in margins.T
        )

    def is_outgrown(self, emulator: SystemEmulator, margins: Tensor) -> bool:
        """Whether a classifier was chosen for outputs that seemed to be pass or fail, and have turned out not to be."""
        if emulator.classifier is None or self._options.method != "estimate":
            return False
        return len(margins[answered_rows(margins)].unique(dim=0)) > 2

    def leave_gsir(self) -> bool:
        """Go over to the emulators of `estimate`, and say whether that is a change.

        GSIR can be sure of itself beside one failure region while it misjudges another, so it serves for one only.
        """
        if self._options.method != "gsir" or self._options.kernel != "rbf" or self.has_left_gsir:
            return False
        self.has_left_gsir = True
        return True

    def _classifier(self, column: int | None) -> Emulator:
        return Classifier(self.smooth_coordinates, self._options.degree, self._options.interval)

    def _regression(self, column: int | None) -> Regression:
        options = self._options
        if self.has_left_gsir:
            return BestRegression(self._coordinates, None)
        if options.method == "gsir":
            return GSIREmulator(self._coordinates, options.predictors, options.kernel)
        if options.emulator is not None:
            return SurrogateEmulator(options.emulator, self._space)
        if options.kernel is not None:
            return SurrogateEmulator(GaussianProcess(options.kernel), self._space)
        if options.method != "estimate":
            return ProcessEmulator()
        if self._gradients is None or column is None:
            return BestRegression(self._coordinates, None)
        return BestRegression(self._coordinates, self._gradients[:, column])


@dataclass(frozen=True)
class Recipe:
    """The parts that make a named method.

    Attributes:
        emulators: chooses the emulator.
        population: the points to sum over, and to choose runs from.
        acquisition: how runs are chosen. A classifier searches its own boundary instead.
        stop: "error" for a bound on the probability's relative error, or "u" for U >= 2 at every candidate.
        tolerance: that bound.
        initial: the runs that are needed before the first fit.
        stages: smaller numbers of runs that are enough, if they show that only a few inputs matter.
        is_frugal: whether it is `estimate` with its own emulators, whose trends need fewer runs to start and to check.
        radius: that of the first design, in standard deviations.
        design_coordinates: those in which that design is spread.
        searches_hidden_modes: whether far runs look for unseen failure modes before it stops.
        batch: the runs at each step. None lets it grow slowly with the runs so far.
    """

    emulators: EmulatorFactory
    population: Population
    acquisition: str | Callable[..., Any]
    stop: Stop
    tolerance: float
    initial: int
    stages: tuple[int, ...]
    is_frugal: bool
    radius: float
    design_coordinates: Coordinates
    searches_hidden_modes: bool
    batch: int | None


def make_recipe(
    space: NormalSpace,
    system: System,
    options: LearningOptions,
    stream: Stream,
    most_runs: int | None = None,
    gradients: Tensor | None = None,
) -> Recipe:
    """The parts of a method that will have at most `most_runs` to learn from. `gradients` are the factory's."""
    method = options.method
    emulators = EmulatorFactory(space, system, options, gradients)
    default_tolerance = _CLASSIFIER_TOLERANCE if method == "al_svm" else _TOLERANCE
    initial = options.initial or _initial_size(options, space.dimension, gradients is not None, most_runs)
    may_end_early = _is_frugal(options) and options.initial is None
    return Recipe(
        emulators=emulators,
        population=_population(space, options, stream),
        acquisition=options.acquisition_maker,
        stop=options.stop,
        tolerance=options.tolerance or default_tolerance,
        initial=initial,
        stages=_design_stages(initial) if may_end_early else (),
        is_frugal=_is_frugal(options),
        radius=_MONTE_CARLO_RADIUS if method == "ak_mcs" else _RADIUS,
        design_coordinates=emulators.smooth_coordinates if method == "al_svm" else normal_coordinates,
        searches_hidden_modes=method in ("estimate", "gsir") and space.dimension > 2,  # In a plane, gap runs do that.
        batch=options.batch,
    )


def _is_frugal(options: LearningOptions) -> bool:
    return options.method == "estimate" and options.kernel is None and options.emulator is None


def _design_stages(size: int) -> tuple[int, ...]:
    """The smaller sizes at which a large first design may end, each half of the next."""
    half = size // 2
    return (*_design_stages(half), half) if half >= _SMALLEST_STAGE else ()


def _initial_size(options: LearningOptions, dimension: int, has_gradients: bool, most_runs: int | None) -> int:
    """The number of runs to make before the first emulator is fitted."""
    if options.method == "gsir":
        size = 2 * dimension + 10  # Enough for the plane that gives the one-step design point.
    elif dimension <= FEW_INPUTS and _is_frugal(options):
        size = max(dimension + 6, 10)  # A linear trend, a logarithm's zero, and a few runs to choose the emulator.
    elif dimension <= FEW_INPUTS:
        size = max(2 * dimension + 4, 10)  # Enough to estimate a length scale for each input.
    elif has_gradients:
        size = 30  # Each gradient is worth about `dimension` runs.
    else:
        size = min(dimension + 12, 500)  # A linear trend, and a few runs to check it.
    if options.emulator is not None and options.emulator.capabilities.epochs:
        size = max(size, _FEWEST_FOR_NETWORK)
    if most_runs is not None and most_runs <= size:
        return max(2 * most_runs // 3, 4)  # A third of a small budget is kept for learning.
    return size


def _population(space: NormalSpace, options: LearningOptions, stream: Stream) -> Population:
    if options.method == "ak_mcs":
        return Population(space.dimension, options.population or _MONTE_CARLO_POPULATION, stream, Sampling.MONTE_CARLO)
    size = options.population or _IMPORTANCE_POPULATION
    if options.centres is not None:
        centres = space.to_normal(options.centres, "centres")
        return Population(space.dimension, size, stream, Sampling.GIVEN_CENTRES, centres)
    sampling = Sampling.ONE_STEP if options.method == "gsir" else Sampling.ADAPTIVE
    return Population(space.dimension, size, stream, sampling)
