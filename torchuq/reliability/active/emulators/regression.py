"""Emulators that learn the margin's value: three kinds of Gaussian process, and the best of several."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from torch import Tensor

from torchuq.reliability.active.emulators.coordinates import PhysicalCoordinates, normal_coordinates
from torchuq.reliability.active.emulators.interface import Posterior
from torchuq.reliability.active.emulators.logarithm import fit_logarithm, straightens
from torchuq.reliability.active.emulators.readings import typical_margin
from torchuq.surrogates.processes.gaussian_process import GaussianProcess
from torchuq.surrogates.processes.structured import StructuredProcess

SEARCH_GROWTH = 1.5  # The runs grow by this factor between one thorough fit and the next, which bounds their cost.
_MOST_INPUTS_FOR_PROCESS = 20  # A length scale for each of more inputs cannot be learned from a few hundred runs.
_FEWEST_INPUTS_FOR_STRUCTURE = 4  # With fewer, there is no reduction of dimension to gain.
_NEARLY_EXACT = 1e-3  # A leave-one-out error, over the margin's spread, at which no other emulator need be tried.
_WIDE_RANGE = 8  # Compression is tried when the largest margin is this many times the knee. Below, it changes little.
_DECISIVE = 1.0  # With few inputs a logarithm must gain this in the log density of a run, as if its errors were 1/e.
_STUDENT_FREEDOM = 4  # Errors are scored by Student's t, so that one outlier does not decide between emulators.


def margin_unit(margins: Tensor) -> Tensor:
    """A unit for margins. It is not their standard deviation, since their zero must stay where it is."""
    return margins.square().mean().sqrt().clamp(min=1e-300)


class ProcessEmulator:
    """A Gaussian process on the normal variables, or on the physical inputs if their `coordinates` are given."""

    trusts_covariance = False

    def __init__(self, coordinates: PhysicalCoordinates | None = None) -> None:
        self.name = "a Gaussian process on the physical inputs" if coordinates else "a Gaussian process"
        self._coordinates: Callable[[Tensor], Tensor] = coordinates or normal_coordinates
        self._process = GaussianProcess()
        self._runs_learned = 0

    def fit(self, u: Tensor, margins: Tensor, tune: bool) -> None:
        if 0 < self._runs_learned < len(u):
            new = slice(self._runs_learned, None)
            self._process.update(self._coordinates(u[new]), margins[new] / self._unit, tune=tune)
        else:
            self._unit: Tensor = margin_unit(margins)
            self._process.fit(self._coordinates(u), margins / self._unit)
        self._runs_learned = len(u)

    def in_own_units(self, margins: Tensor) -> Tensor:
        return margins / self._unit

    def posterior(self, u: Tensor) -> Posterior:
        prediction = self._process.predict(self._coordinates(u), noise=False)
        return Posterior(prediction.mean, prediction.std, self._process.noise_std.expand(len(u)))

    def covariance(self, u: Tensor) -> Tensor:
        z = self._coordinates(u)
        return self._process.covariance(z, z)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's error and standard deviation when predicted from the others, in the units it was given."""
        prediction = self._process.leave_one_out()
        return (self._process.y - prediction.mean) * self._unit, prediction.std * self._unit


class _StructuredPosterior:
    """The posterior of an emulator that is one `StructuredProcess`, in that process's own units."""

    _process: StructuredProcess

    def posterior(self, u: Tensor) -> Posterior:
        mean, std = self._process.posterior(u)
        return Posterior(mean, std, self._process.noise_std.expand(len(u)))

    def covariance(self, u: Tensor) -> Tensor:
        return self._process.covariance(u)


class StructuredEmulator(_StructuredPosterior):
    """A `StructuredProcess`, for many inputs. `gradients` `(k, d)` are the margin's own, if the model gives any."""

    name = "a structured Gaussian process"
    trusts_covariance = True

    def __init__(self, coordinates: PhysicalCoordinates, gradients: Tensor | None) -> None:
        self._process = StructuredProcess(None if coordinates.is_identity else coordinates, gradients)

    def fit(self, u: Tensor, margins: Tensor, tune: bool) -> None:
        self._process.fit(u, margins)

    def in_own_units(self, margins: Tensor) -> Tensor:
        return margins / self._process.scale

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's error and standard deviation when predicted from the others, in the units it was given."""
        return self._process.leave_one_out()


class LogarithmicEmulator(_StructuredPosterior):
    """A `StructuredProcess` of the response's logarithm, whose `coordinates` are the inputs or their logarithms."""

    name = "a structured Gaussian process of the response's logarithm"

    def __init__(self, coordinates: Callable[[Tensor], Tensor]) -> None:
        self.trusts_covariance = False
        self._coordinates = coordinates
        self._process = StructuredProcess(coordinates)

    def fit(self, u: Tensor, margins: Tensor, tune: bool) -> None:
        self.trusts_covariance = u.shape[1] >= _FEWEST_INPUTS_FOR_STRUCTURE
        self._margins = margins
        self._logarithm, _ = fit_logarithm(self._coordinates(u), margins)
        self._process.fit(u, self._logarithm(margins))

    def in_own_units(self, margins: Tensor) -> Tensor:
        return self._logarithm(margins) / self._process.scale

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each run's error and standard deviation when predicted from the others, to first order in its margin."""
        error, std = self._process.leave_one_out()
        slope = self._logarithm.log_slope(self._margins).exp()
        return error / slope, std / slope


_Regression: TypeAlias = ProcessEmulator | StructuredEmulator | LogarithmicEmulator


@dataclass(frozen=True)
class _Candidate:
    """A fitted regression, and how well it predicts runs that are left out.

    Attributes:
        make: makes another of its kind.
        regression: the fit.
        knee: if not None, it has learned knee asinh(margin / knee).
        log_density: the mean leave-one-out log density of the runs nearest to the boundary.
        is_exact: whether its errors are so small that no other is worth trying.
    """

    make: Callable[[], _Regression]
    regression: _Regression
    knee: Tensor | None
    log_density: float
    is_exact: bool


class BestRegression:
    """The regression that best predicts the runs nearest to the boundary when they are left out.

    The candidates are a structured process, and a Gaussian process on either set of coordinates. The winner is also
    tried on the compressed margin, knee asinh(margin / knee), which keeps the boundary and tames outputs that span
    decades. Last comes the logarithm of the response, if that is nearer to a plane. The choice is made again as the
    runs grow.
    """

    _winner: _Candidate

    def __init__(self, coordinates: PhysicalCoordinates, gradients: Tensor | None) -> None:
        self.name = "a regression"
        self.trusts_covariance = False
        self._coordinates = coordinates
        self._gradients = gradients
        self._runs_at_choice = 0

    def fit(self, u: Tensor, margins: Tensor, tune: bool) -> None:
        if len(u) < SEARCH_GROWTH * self._runs_at_choice:
            self._winner.regression.fit(u, compressed(margins, self._winner.knee), tune)
            return
        self._winner = self._choose(u, margins)
        self._runs_at_choice = len(u)
        self.trusts_covariance = self._winner.regression.trusts_covariance
        self.name = self._winner.regression.name
        if self._winner.knee is not None:
            self.name += " (of the compressed margin)"

    def _choose(self, u: Tensor, margins: Tensor) -> _Candidate:
        best = self._best_of_margin(u, margins)
        to_beat = best.log_density
        if u.shape[1] < _FEWEST_INPUTS_FOR_STRUCTURE:  # There a plain process follows any shape in a few more runs.
            to_beat += _DECISIVE
        for coordinates in self._straightening_coordinates(u, margins):
            rival = _try(partial(LogarithmicEmulator, coordinates), u, margins, knee=None)
            if rival.log_density > to_beat:
                best = rival
                to_beat = rival.log_density
        return best

    def _straightening_coordinates(self, u: Tensor, margins: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """Of the inputs and their logarithms, those in which the response's logarithm is flatter than the margin."""
        if self._gradients is not None:
            return []
        choices: list[Callable[[Tensor], Tensor]] = [self._coordinates]
        if self._coordinates.has_positive_inputs:
            choices.append(self._coordinates.logarithms)
        return [choice for choice in choices if straightens(choice(u), margins, [u, self._coordinates(u)])]

    def _best_of_margin(self, u: Tensor, margins: Tensor) -> _Candidate:
        candidates = []
        for make in self._kinds(u.shape[1]):
            candidates.append(_try(make, u, margins, knee=None))
            if candidates[-1].is_exact:
                break
        best = max(candidates, key=lambda candidate: candidate.log_density)
        knee = typical_margin(u, margins) / 2
        if not candidates[-1].is_exact and margins.abs().max() > _WIDE_RANGE * knee > 0:
            rival = _try(best.make, u, margins, knee)
            if rival.log_density > best.log_density:
                return rival
        return best

    def _kinds(self, dimension: int) -> list[Callable[[], _Regression]]:
        kinds: list[Callable[[], _Regression]] = []
        if dimension >= _FEWEST_INPUTS_FOR_STRUCTURE:
            kinds.append(partial(StructuredEmulator, self._coordinates, self._gradients))
        if dimension <= _MOST_INPUTS_FOR_PROCESS:
            kinds.append(ProcessEmulator)
            if not self._coordinates.is_identity:
                kinds.append(partial(ProcessEmulator, self._coordinates))
        return kinds

    def in_own_units(self, margins: Tensor) -> Tensor:
        return self._winner.regression.in_own_units(compressed(margins, self._winner.knee))

    def posterior(self, u: Tensor) -> Posterior:
        return self._winner.regression.posterior(u)

    def covariance(self, u: Tensor) -> Tensor:
        return self._winner.regression.covariance(u)


def compressed(margins: Tensor, knee: Tensor | None) -> Tensor:
    """knee asinh(margin / knee), which is linear below the knee and logarithmic above. None changes nothing."""
    return margins if knee is None else knee * (margins / knee).asinh()


def student_log_density(error: Tensor, std: Tensor) -> Tensor:
    """The log density of errors with heavy tails, up to a constant."""
    return -std.log() - (_STUDENT_FREEDOM + 1) / 2 * ((error / std).square() / _STUDENT_FREEDOM).log1p()


def _try(make: Callable[[], _Regression], u: Tensor, margins: Tensor, knee: Tensor | None) -> _Candidate:
    """Fit a new regression, and score it on the two thirds of the runs whose margins are smallest."""
    regression = make()
    regression.fit(u, compressed(margins, knee), tune=True)
    error, std = regression.leave_one_out()
    log_density = student_log_density(error, std)
    if knee is not None:  # The Jacobian of the compression makes this a density of the margin itself.
        log_density = log_density - (margins / knee).square().log1p() / 2
    near_boundary = margins.abs().argsort()[: max(2 * len(margins) // 3, 2)]
    mean_log_density = float(log_density[near_boundary].mean().nan_to_num(-math.inf))
    return _Candidate(
        make, regression, knee, mean_log_density, is_exact=bool(error.std() < _NEARLY_EXACT * margins.std())
    )
