"""One round of retraining: which files to take in, and whether to serve the result."""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

import torch
from torch import Tensor

from torchuq._core.arrays import as_count
from torchuq._core.errors import InputError, suggestion, warn_inaccurate
from torchuq._core.files import write_atomically
from torchuq._core.registry_layout import version_file
from torchuq._core.result import plain
from torchuq._core.tracking import track
from torchuq.io import save
from torchuq.simulation.prediction import Score
from torchuq.surrogates.interface import Surrogate
from torchuq.training.data import DataFiles
from torchuq.training.paths import portable_name
from torchuq.training.retraining import dashboard, intake, screening, trend
from torchuq.training.retraining.errors import NoUsableDataError
from torchuq.training.retraining.fitter import Fitter
from torchuq.training.retraining.index import RegistryIndex
from torchuq.training.retraining.intake import Arrival
from torchuq.training.retraining.promotion import Candidate, Contest, Verdict
from torchuq.training.retraining.records import ColumnRecord, Retraining, VersionRecord, drift_alarm
from torchuq.training.retraining.regions import Location, is_outside
from torchuq.training.retraining.rows import unseen
from torchuq.training.retraining.screening import as_columns
from torchuq.training.runs import TrainingRuns

DEFAULT_VALIDATION = 0.2  # The customary fifth.
_FEWEST_TRAINING_ROWS = 5  # A surrogate holds some of its rows out again, to size its intervals.
_SMALLEST_WINDOW = 10  # It must leave that many to train on, and some to validate.
_STALE_MARGIN = 0.5  # A warm start keeps its scales, which no longer suit inputs this far beyond their old range.


@dataclass(frozen=True)
class RetrainingJob:
    """What is retrained, which is the same from round to round.

    Attributes:
        fitter: makes the models.
        data: where the runs are.
        validation: the fraction of the rows that validate, if the registry is new.
        training_file_hash: that of the file which says all this, if one does.
    """

    fitter: Fitter
    data: DataFiles
    validation: float
    training_file_hash: str | None = None


@dataclass(frozen=True, kw_only=True)
class RoundOptions:
    """What the user asks of one round. See `retrain` for all but `wait`.

    Attributes:
        wait: whether to wait for files to settle. Without it they are left for a later round, which will come.
    """

    settle: float
    accept: Sequence[str] = ()
    forget: Sequence[str] = ()
    force: bool = False
    window: int | None = None
    wait: bool = True

    def __post_init__(self) -> None:
        if self.window is not None:
            as_count(self.window, "window", at_least=_SMALLEST_WINDOW)


def run_round(job: RetrainingJob, registry: Path, options: RoundOptions) -> Retraining:
    """Run one round, as the registry's only writer."""
    index = RegistryIndex(registry)
    with index.locked():
        report = _Round(job, index, options).run()
    if report.alarm and report.versions:
        warn_inaccurate(report.alarm)
    return report


class _Round:
    """The state of one round.

    Attributes:
        batches: the rows in use, by the name of their file, the oldest first.
        trend: the evidence of slow drift. Accepting a file, withdrawing rows or narrowing the window starts it afresh.
        report: what has been done so far.
    """

    def __init__(self, job: RetrainingJob, index: RegistryIndex, options: RoundOptions) -> None:
        self.job = job
        self.data = job.data
        self.fitter = job.fitter
        self.index = index
        self.options = options
        self.report = Retraining(index.current)
        self._check_columns()
        self.validation = self._fixed_validation_fraction()
        self.batches = intake.load_copies(index.folder, index.files_in_use())
        self.trend = index.trend()

    def _check_columns(self) -> None:
        columns = ColumnRecord(self.data.x, self.data.y, self.data.coarse)
        if self.index.columns is None:
            self.index.columns = columns
        if self.index.columns != columns:
            raise InputError(
                f"{self.index.folder} holds models of {asdict(self.index.columns)}: "
                "use a new registry for other columns"
            )

    def _fixed_validation_fraction(self) -> float:
        if self.index.validation is None:
            self.index.validation = self.job.validation
        if self.index.validation != self.job.validation:
            self.report.notes.append(
                f"the validation fraction stays {self.index.validation}, so that no row changes sides"
            )
        return self.index.validation

    def run(self) -> Retraining:
        paths = self.data.paths()
        if not paths and not self.batches and self.options.wait:
            raise InputError(f"no file matches {', '.join(self.data.files)} in {self.data.folder}")
        by_name = {portable_name(path, self.data.folder): path for path in paths}
        accepted = [self._registered_name(given, by_name) for given in self.options.accept]
        forgotten = [self._registered_name(given, by_name) for given in self.options.forget]
        self._note_void_requests(accepted, forgotten, by_name)
        has_withdrawn_rows = self._forget(forgotten, by_name)
        is_forced = has_withdrawn_rows or any(name in by_name for name in accepted)
        if is_forced or self._narrows_window():
            self.trend = None

        changed = self.index.changed_files(paths, self.data.folder)
        to_read = [
            path for name, path in by_name.items() if name in accepted or (path in changed and name not in forgotten)
        ]
        arrivals = self._read(to_read)
        if arrivals:
            self.data.warn_of_unused_keys(paths)
        self._check_usable(arrivals, accepted)
        self._take_in(arrivals, accepted, forced=self.options.force or is_forced)

        if has_withdrawn_rows and not self.report.versions and self.index.current is not None:
            self.report.notes.append(
                "too few rows remain to train on, so the served model still has the forgotten ones"
            )
        self.index.training_file_hash = self.job.training_file_hash
        self.index.commit()
        self.report.current = self.index.current
        self.report.alarm = drift_alarm(self.index.trend(), self.index.window())
        return self.report

    def _forget(self, names: list[str], present: Mapping[str, Path]) -> bool:
        """Keep these files out of training. Returns whether any had rows in use, or in the served model."""
        served = self.index.served_version()
        learned = {*self.batches, *(served["data"] if served else ())}
        for name in names:
            if name not in self.index.files and (unread := intake.read_arrival(self.data, present[name])):
                self.index.skip_file(name, unread.digest, unread.images)  # Or the next round would take it for new.
            self.batches.pop(name, None)
            self.index.forget_file(name)
        return not learned.isdisjoint(names)

    def _narrows_window(self) -> bool:
        """Whether the window lets go of rows that the latest version was given."""
        rows = sum(len(runs) for runs in self.batches.values())
        return self.options.window is not None and self.options.window < min(rows, self.index.window() or rows)

    # Reading files.

    def _registered_name(self, given: str, present: Mapping[str, Path]) -> str:
        """The registry's name for a file that the user gave by that name, by a path, or by its last part alone."""
        known = {*self.index.files, *present}
        folder = self.data.folder
        spellings = {given, portable_name(Path(given), folder), portable_name(folder / given, folder)}
        found = spellings & known or {name for name in known if Path(name).name == given}
        if len(found) != 1:
            raise InputError(f"{given} is not one of the data files: {suggestion(given, known)}")
        return found.pop()

    def _note_void_requests(self, accepted: list[str], forgotten: list[str], present: Mapping[str, Path]) -> None:
        for name in accepted:
            if name not in present:
                self.report.notes.append(f"{name} cannot be accepted, since it is no longer among the data files")
            elif name in forgotten:
                self.report.notes.append(f"{name} is not forgotten, since it was also accepted")

    def _read(self, paths: list[Path]) -> list[Arrival]:
        quiet = intake.settled(paths, self.options.settle, wait=self.options.wait)
        arrivals = []
        for path in paths:
            arrival = intake.read_arrival(self.data, path) if path in quiet else None
            if arrival is not None:
                arrivals.append(arrival)
            elif self.options.wait:
                self.report.notes.append(f"{path.name} is still being written")
        return arrivals

    def _check_usable(self, arrivals: list[Arrival], accepted: list[str]) -> None:
        """Mark the files whose rows cannot join the others. Stop if one was asked for, or if nothing is left."""
        all_runs = [*self.batches.values(), *(arrival.runs for arrival in arrivals if arrival.runs is not None)]
        for arrival in arrivals:
            if arrival.runs is not None:
                arrival.refusal = arrival.runs.mismatch(all_runs[0])
            if arrival.refusal and arrival.name in accepted:
                raise InputError(f"{arrival.name} cannot be accepted: {arrival.refusal}")
        is_new_registry = not self.batches and self.index.current is None
        if is_new_registry and arrivals and all(arrival.refusal for arrival in arrivals):
            raise NoUsableDataError(f"no file can be trained on: {arrivals[0].refusal}")

    # Screening them.

    def _take_in(self, arrivals: list[Arrival], accepted: list[str], *, forced: bool) -> None:
        """Screen the arrivals, and train with those that pass. A `forced` version is served whatever its error."""
        must_train = forced or self._is_out_of_date()
        waiting = {arrival.name: arrival for arrival in arrivals if not arrival.refusal}
        if self.index.current is None and len(waiting) > 1:
            # Screening needs a model, so the first is fitted on the files that resemble each other.
            typical = screening.typical_batches({name: arrival.readable_runs() for name, arrival in waiting.items()})
            founders = [waiting.pop(name) for name in dict.fromkeys([*typical, *accepted]) if name in waiting]
            self._train(founders, forced=forced)
            forced = False
            must_train = False
        self._screen([arrival for arrival in waiting.values() if arrival.name not in accepted])
        for arrival in arrivals:
            if arrival.refusal:
                self._refuse(arrival, arrival.refusal)
        passed = [arrival for arrival in waiting.values() if not arrival.refusal]
        self._train(passed, forced=forced, even_without_new_rows=must_train)

    def _is_out_of_date(self) -> bool:
        """Whether the settings have changed since the last version, or there are rows and no version yet."""
        if self.index.versions:
            has_settings = self.fitter.has_settings(self.index.versions[-1]["settings"])
            return not has_settings or self.index.window() != self.options.window
        return bool(self.batches)

    def _screen(self, arrivals: list[Arrival]) -> None:
        """Measure the drift of each arrival, and mark those that do not belong."""
        if not arrivals or not self.batches:
            return
        known = TrainingRuns.join(list(self.batches.values()))
        with_new_rows = []
        for arrival in arrivals:
            new = unseen(arrival.readable_runs(), self.batches.values())
            if len(new):
                arrival.refusal = screening.other_units(new, known)
                with_new_rows.append((arrival, new))

        record = self.index.served_version()
        if record is None:
            return
        model = self._load(record)
        trained_on = self._trained_on(record)
        for arrival, new in with_new_rows:
            # A model may refuse the rows, as for a category that it has never seen. That is no fault of the batch.
            with suppress(InputError):
                self._compare(arrival, new, model, record, trained_on)

    def _compare(
        self, arrival: Arrival, new: TrainingRuns, model: Surrogate, record: VersionRecord, trained_on: TrainingRuns
    ) -> None:
        """Hold an arrival's new rows against the served model."""
        where = Location.of(new, trained_on)
        if model.capabilities.classifies:
            is_covered = ~self.fitter.misclassified(model, new)
            finding = screening.judge_classes(~is_covered, where)
        else:
            predicted = self.fitter.predict(model, new)
            lower, upper = predicted.interval()
            is_covered = (lower.cpu() <= new.y) & (new.y <= upper.cpu())
            rmse = torch.tensor(record["rmse_by_output"] or 0.0, dtype=torch.float64)
            finding = screening.judge(new, trained_on, predicted, rmse, where)
            arrival.shift = self._shift(new, predicted.mean, model, trained_on, where)
        self.report.drift[arrival.name] = screening.drift(new, trained_on, is_covered)
        arrival.refusal = arrival.refusal or finding.refusal
        arrival.explores = finding.explores
        if finding.surprise and not arrival.refusal:
            self.report.notes.append(
                f"{arrival.name} is believed, since it lies where there were no runs: {finding.surprise}"
            )

    def _shift(
        self, new: TrainingRuns, mean: Tensor, model: Surrogate, trained_on: TrainingRuns, where: Location
    ) -> trend.Shift | None:
        """How far those of the new rows that are among the training rows lie from them, given the model's `mean`."""
        is_among = ~where.is_unexplored
        if not is_among.any():
            return None
        nearest = where.nearest[is_among]
        neighbours = trained_on[nearest]
        predicted = as_columns(mean)[is_among]
        residuals = as_columns(new.y)[is_among] - predicted
        earlier_residuals = as_columns(neighbours.y) - as_columns(self.fitter.predict(model, neighbours).mean)
        return trend.measure_shift(residuals - earlier_residuals, predicted, nearest, as_columns(trained_on.y))

    def _refuse(self, arrival: Arrival, reason: str) -> None:
        arrival.refusal = reason
        self.report.set_aside[arrival.name] = reason
        self.index.refuse_file(arrival.name, arrival.digest, arrival.images, reason)

    def _use(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            runs = arrival.readable_runs()
            intake.save_copy(self.index.folder, arrival)
            self.index.use_file(arrival.name, arrival.digest, arrival.images, len(runs))
            if arrival.shift is not None:
                self.trend = trend.continued(self.trend, arrival.shift, runs.output_names)
        self.batches = self._batches_with(arrivals)

    def _batches_with(self, arrivals: list[Arrival]) -> dict[str, TrainingRuns]:
        """The batches in use, and then these. A file that has changed counts as new."""
        new = {arrival.name: arrival.readable_runs() for arrival in arrivals}
        return {name: runs for name, runs in self.batches.items() if name not in new} | new

    def _without_copies(self, arrivals: list[Arrival]) -> list[Arrival]:
        """The arrivals, but for those that are a file in use under another name."""
        digests_in_use = set(self.index.files_in_use().values())
        originals = []
        for arrival in arrivals:
            if arrival.digest in digests_in_use and arrival.name not in self.batches:
                self.index.skip_file(arrival.name, arrival.digest, arrival.images)
                self.report.notes.append(f"{arrival.name} repeats a file that is already in use")
            else:
                originals.append(arrival)
        return originals

    # Training.

    def _load(self, record: VersionRecord) -> Surrogate:
        return self.fitter.load(version_file(self.index.folder, record["version"]))

    def _split(self, batches: Mapping[str, TrainingRuns]) -> tuple[TrainingRuns, TrainingRuns]:
        return self.fitter.split(batches.values(), self.validation, self.options.window)

    def _trained_on(self, record: VersionRecord) -> TrainingRuns:
        """The training rows of a version."""
        batches = intake.load_copies(self.index.folder, record["data"]).values()
        groups_repeats = record.get("groups_repeats", False)
        training, _ = self.fitter.split(batches, self.validation, record.get("window"), groups_repeats=groups_repeats)
        return training

    def _train(self, arrivals: list[Arrival], *, forced: bool, even_without_new_rows: bool = False) -> None:
        """Fit a version on the rows in use and these arrivals. Record it, unless the arrivals prove to be at fault."""
        arrivals = self._without_copies(arrivals)
        batches = self._batches_with(arrivals)
        if not batches or not (arrivals or even_without_new_rows):
            return
        training, validation = self._split(batches)
        if len(training) < _FEWEST_TRAINING_ROWS:
            self.report.notes.append(f"{len(training)} rows are too few to train on: waiting for more")
            self._use(arrivals)
            return
        if not self.index.versions:  # A folder of versions is never without its index.
            self.index.commit()

        record = self.index.served_version()
        served = None
        unexplored = training[:0]
        can_go_on = self.fitter.capabilities.warm_start
        if record is not None:
            served = self._load(record)
            trained_on = self._trained_on(record)
            validation = self.fitter.fair_rows(validation, trained_on)
            can_go_on &= not is_outside(training, trained_on, _STALE_MARGIN).any()
            if any(arrival.explores for arrival in arrivals):
                unexplored = training[Location.of(training, trained_on).is_unexplored]
        # A forced change must not inherit weights that learned withdrawn or contradicted rows.
        is_continuation = record is not None and self.fitter.has_settings(record["settings"]) and not forced
        number = len(self.index.versions) + 1
        started = time.perf_counter()
        contest = Contest(self.fitter, served, training, validation)
        with track(dashboard.training_events(self.index.folder, number)):
            try:
                candidate = contest.fit(warm=is_continuation and can_go_on)
            except InputError as error:
                if not (is_continuation and arrivals):  # Then more than the data has changed, and may be at fault.
                    raise
                self._blame(arrivals, f"the model cannot be fitted with it: {error}")
                return
            candidate = contest.or_cold_start(candidate)

        # What a new region costs the model elsewhere is no fault of the data, and is left to the verdict.
        if self.batches and not forced and not all(arrival.explores for arrival in arrivals):
            _, earlier_validation = self._split(self.batches)
            if harm := contest.harm(candidate, earlier_validation):
                self._blame(arrivals, harm)
                return
        self._use(arrivals)
        verdict = contest.verdict(candidate, unexplored, forced=forced)
        self._publish(number, contest, candidate, verdict, seconds=time.perf_counter() - started)

    def _blame(self, arrivals: list[Arrival], reason: str) -> None:
        """Set aside a lone arrival. Of several, try each by itself to find which are at fault."""
        if len(arrivals) == 1:
            self._refuse(arrivals[0], reason)
            return
        for arrival in arrivals:
            self._train([arrival], forced=False)

    def _publish(self, number: int, contest: Contest, candidate: Candidate, verdict: Verdict, seconds: float) -> None:
        """Save a version and record it, whether or not it is served."""
        score = None
        if len(contest.validation) and not self.fitter.capabilities.classifies:
            score = self.fitter.score(candidate.model, contest.validation)
            candidate.model.score = score
        digests = self.index.files_in_use()
        record = VersionRecord(
            version=number,
            time=datetime.now(UTC).isoformat(timespec="seconds"),
            promoted=verdict.promoted,
            reason=verdict.reason,
            replaced=self.index.current,
            rows=len(contest.training),
            validation_rows=len(contest.validation),
            error=candidate.error,
            current_error=contest.served_error,
            warm_start=candidate.is_warm,
            seconds=round(seconds, 3),
            rmse=None if score is None else score.rmse,
            q2=None if score is None else score.q2,
            coverage=None if score is None else score.coverage,
            rmse_by_output=None if score is None else _rmse_by_output(score),
            drift=self.report.drift,
            data={name: digests[name] for name in self.batches},
            settings=self.fitter.settings,
            torchuq=import_module("torchuq").__version__,
            classifies=self.fitter.capabilities.classifies,
            window=self.options.window,
            groups_repeats=True,
            trend=self.trend,
        )
        record = plain(record)  # A copy in strict JSON, where NaN is None.
        file = version_file(self.index.folder, number)
        save(candidate.model, file)
        write_atomically(file.with_name("version.json"), json.dumps(record, indent=1) + "\n")
        self.index.add_version(record)
        self.index.commit()
        self.report.versions.append(record)
        dashboard.log_version(self.index.folder, record, score)


def _rmse_by_output(score: Score) -> list[float]:
    residuals = (score.predicted.mean - score.observed).reshape(len(score.observed), -1)
    return residuals.square().mean(0).sqrt().tolist()
