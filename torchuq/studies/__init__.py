"""Study files: checking them, running them, and their reports."""

from torchuq.studies.runner import StudyRun, check, run

__all__ = ["run", "check", "StudyRun"]
