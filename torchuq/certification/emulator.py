"""A Gaussian process that stands for a slow model on the unit cube, and the runs that it is fitted to."""

import itertools

import torch
from torch import Tensor

from torchuq._core.arrays import as_count, chunks
from torchuq._core.errors import InputError
from torchuq._core.limits import check_limit
from torchuq._core.randomness import Stream
from torchuq.certification.box import CubeModel
from torchuq.certification.evolution import first_generation
from torchuq.distributions.designs import farthest_rows, midpoint_design
from torchuq.surrogates import GaussianProcess

_DEFAULT_BUDGET = 200
_LEAST_BUDGET = 20
_MOST_BUDGET = 2000  # A search predicts at about a million points, each at a cost of the runs squared.
_DESIGN_FRACTION = 0.4  # Of the budget, spread over the whole box. Only these runs can find what nothing hints at.
_CORNER_FRACTION = 0.4  # Of those. Worst cases favour the corners, where a process would have to extrapolate.
_STRETCH = 0.05  # Of a range, past each end. About that fraction of the other points then lie on each face.
_PRECISION = 1e-7  # Of the process's band, relative to the output: large terms cancel in it, and so lose digits.
_MOST_WIDENING = 10.0  # A larger leave-one-out error is round-off over a std that is round-off too.
_AT_A_RUN = 1e-12  # A squared distance that keeps the weight of a run finite at the run itself.
_GAP_POOL = 2048  # The candidates for runs in the gaps between the others.
_DISTANCES_AT_ONCE = 2**17  # 1 MB, which stays in the cache.


def emulator_budget(surrogate: bool | None, budget: int | None) -> int | None:
    """The most runs of an emulated model, or None if the search is to run the model itself."""
    if surrogate is not None and not isinstance(surrogate, bool):
        raise InputError(f"surrogate is True or False. Give a fitted surrogate as the model; got {surrogate!r}")
    if budget is None:
        return _DEFAULT_BUDGET if surrogate else None
    if surrogate is False:
        raise InputError("budget is for an emulator, and surrogate is False")
    runs = as_count(budget, "budget", at_least=_LEAST_BUDGET)
    check_limit("runs for an emulator", runs, _MOST_BUDGET, "lower the budget, or leave it out if the model is fast")
    return runs


class Emulator(CubeModel):
    """A model's stand-in on the unit cube. Making one runs the first design, and calling it runs nothing.

    Args:
        solver: the slow model.
        budget: the most runs of it.
        seed: for the first design.

    Attributes:
        points: where the solver has been run, `(n, d)`.
        outputs: what it gave there, `(n, m)`.
    """

    polishing_tolerance = _PRECISION

    def __init__(self, solver: CubeModel, budget: int, seed: int | None) -> None:
        self.box = solver.box
        self.adapter = solver.adapter
        self.budget = budget
        self._solver = solver
        self._stream = Stream(seed, self.box.search_device)
        self.points = self._first_design()
        self.outputs = solver(self.points)
        self._fit(GaussianProcess().fit(self.points, self.outputs))

    @property
    def precision(self) -> float:
        return _PRECISION

    @property
    def runs_left(self) -> int:
        """What remains of the budget."""
        return self.budget - len(self.points)

    def _first_design(self) -> Tensor:
        """The corners, or some of them if they are many, and a Sobol design that is stretched to reach the faces."""
        dimension = len(self.box.names)
        count = round(_DESIGN_FRACTION * self.budget)
        most_corners = round(_CORNER_FRACTION * count)
        inside = torch.special.ndtr(midpoint_design(count, dimension, self._stream.seed(), self.box.search_device))
        if 2**dimension <= most_corners:
            corners = inside.new_tensor(list(itertools.product((0, 1), repeat=dimension)))
        else:
            corners = inside[-most_corners:].round()
        stretched = ((1 + 2 * _STRETCH) * inside[: count - len(corners)] - _STRETCH).clamp(0, 1)
        design = self.distinct(torch.cat([corners, stretched]))
        if len(design) < 2:
            raise InputError("every input is fixed, so there is nothing to emulate: leave out budget and surrogate")
        return design

    def _fit(self, process: GaussianProcess) -> None:
        self._process = process
        left_out = process.leave_one_out()
        self._squared_scores = ((left_out.mean - self.outputs) / left_out.std).square().nan_to_num(0, 0)

    def _possible(self, unit: Tensor) -> Tensor:
        """Points `(n, d)` with one coordinate for each value of an input that is discrete or fixed."""
        if not self.box.discrete and all(low < high for low, high in self.box.ranges):
            return unit
        columns = [
            self.box.possible(column, unit[:, column]) * (low < high)
            for column, (low, high) in enumerate(self.box.ranges)
        ]
        return torch.stack(columns, 1)

    def distinct(self, unit: Tensor) -> Tensor:
        """The different runs `(k, d)` that points `(n, d)` stand for."""
        return self._possible(unit).unique(dim=0)

    def scattered(self, count: int) -> Tensor:
        """Random points `(count, d)`, inside the cube and on its faces."""
        return first_generation(self._stream, 1, count, len(self.box.names))[0]

    def gaps(self, count: int) -> Tensor:
        """At most `count` new points `(k, d)`, each as far as can be from the runs and from those before it."""
        pool = self.new(self.scattered(_GAP_POOL))
        return pool[farthest_rows(pool, torch.cdist(pool, self.points).amin(1), count)]

    def __call__(self, unit: Tensor) -> Tensor:
        """The predicted outputs `(..., m)` at points `(..., d)`."""
        mean = self._process(self._possible(unit.reshape(-1, unit.shape[-1])))
        return mean.reshape(*unit.shape[:-1], -1)

    def predict(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The predicted outputs `(..., m)` at points `(..., d)`, and the std of their error.

        One kernel serves the whole cube, so it is too confident beside a kink or a peak. The std is therefore
        multiplied by the RMS standardised leave-one-out error of the runs nearby. Their weights fall as a power of
        the distance, so that the result is continuous and can be polished.
        """
        points = self._possible(unit.reshape(-1, unit.shape[-1]))
        prediction = self._process.predict_numbers(points)
        squared_scores = []
        for rows in chunks(len(points), len(self.points), _DISTANCES_AT_ONCE):
            inverse_squares = torch.cdist(points[rows], self.points).square_().add_(_AT_A_RUN).reciprocal_()
            weights = inverse_squares.pow_(3)
            squared_scores.append(weights @ self._squared_scores / weights.sum(1, keepdim=True))
        std = prediction.std * torch.cat(squared_scores).sqrt().clamp(1, _MOST_WIDENING)
        shape = (*unit.shape[:-1], -1)
        return prediction.mean.reshape(shape), std.reshape(shape)

    def _rows(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each of the points `(n, d)` has been run, and if so which run it is."""
        is_same = (self._possible(unit)[:, None] == self.points).all(2)
        return is_same.any(1), is_same.long().argmax(1)

    def new(self, unit: Tensor) -> Tensor:
        """Those of the points `(n, d)` that would cost a run."""
        return self.distinct(unit[~self._rows(unit)[0]])

    def known(self, unit: Tensor) -> Tensor:
        """The solver's own outputs `(..., m)` at those points `(..., d)` that were run, and else predictions."""
        points = unit.reshape(-1, unit.shape[-1])
        has_run, rows = self._rows(points)
        return torch.where(has_run[:, None], self.outputs[rows], self(points)).reshape(*unit.shape[:-1], -1)

    def run(self, points: Tensor) -> Tensor:
        """Run the solver at `new` points `(k, d)`, learn from them, and return its outputs `(k, m)`."""
        outputs = self._solver(points)
        self.points = torch.cat([self.points, points])
        self.outputs = torch.cat([self.outputs, outputs])
        self._fit(self._process.update(points, outputs))
        return outputs
