"""The self-contained HTML report."""

import base64
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import yaml

from torchuq.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """What the report and the terminal show of one step."""

    name: str
    method: str
    summary: dict[str, Any]
    headline: dict[str, Any]
    figures: dict[str, "Figure"]
    notes: list[str]
    converged: bool
    seconds: float


def show(value: Any) -> str:
    """A value as an engineer would write it. A pair is an interval.

    >>> show((0.000012345678, 250000.25)), show(20301)
    ('1.2346e-05 to 250,000', '20,301')
    """
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return "undefined"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"
    if isinstance(value, tuple) and len(value) == 2:
        return f"{show(value[0])} to {show(value[1])}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(show, value[:12]))}{', ...' * (len(value) > 12)}]"
    return str(value)


def _image(figure: "Figure") -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _flatten(summary: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    rows = []
    for key, value in summary.items():
        if value is not None:
            rows += _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
    return rows[:300]


def render_report(study: Study, sections: list[Section], record: dict[str, Any]) -> str:
    """The page: the last step's numbers and figures first, then the steps that led to it."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("torchuq.studies", "."), autoescape=True)
    environment.filters.update(show=show, image=_image, flatten=_flatten)
    return environment.get_template("report.html").render(
        study=study,
        sections=sections[::-1],
        record=record,
        inputs=study.inputs.summary() if study.inputs is not None and sections else None,
        source=yaml.safe_dump(record["study"], sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
