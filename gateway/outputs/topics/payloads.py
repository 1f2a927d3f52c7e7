"""The two forms of a data message and of a tag's own topic."""

from collections.abc import Mapping
from typing import Any

import orjson

from gateway.codec.sample import Brief, Sample
from gateway.config.settings import PayloadForm
from gateway.polling.report import Report


def data(form: PayloadForm, timestamp: str, run: str, seq: int, report: Report) -> bytes:
    message = {"timestamp": timestamp, "run": run, "seq": seq, "values": report.brief_news}
    if form == "full":
        message["values"] = report.news
    elif not report.all_good and dict in map(type, report.brief_news.values()):
        message |= _compact(report.brief_news)
    return orjson.dumps(message)


def tag(form: PayloadForm, timestamp: str, sample: Sample) -> bytes:
    """Text keeps its quotes in the compact form too, since an empty payload clears the topic."""
    return orjson.dumps(
        sample["value"] if form == "compact" else {**sample, "timestamp": timestamp}
    )


def _compact(briefs: Mapping[str, Brief]) -> dict[str, Any]:
    samples = {name: it for name, it in briefs.items() if isinstance(it, dict)}
    values = {**briefs, **{name: it["value"] for name, it in samples.items()}}
    problems = {name: _problem(it) for name, it in samples.items() if it["quality"] != "good"}
    return {"values": values, "problems": problems} if problems else {"values": values}


def _problem(sample: Sample) -> dict[str, Any]:
    return {key: it for key, it in sample.items() if key not in ("value", "label")}
