"""The two forms of a data message and of a tag's own topic."""

from typing import Any

import orjson

from gateway.codec.sample import Sample
from gateway.config.settings import PayloadForm
from gateway.polling.plan import Samples


def data(form: PayloadForm, timestamp: str, run: str, seq: int, samples: Samples) -> bytes:
    message: dict[str, Any] = {"timestamp": timestamp, "run": run, "seq": seq, "values": samples}
    if form == "compact":
        message["values"] = {name: it["value"] for name, it in samples.items()}
        problems = {name: _problem(it) for name, it in samples.items() if it["quality"] != "good"}
        if problems:
            message["problems"] = problems
    return orjson.dumps(message)


def tag(form: PayloadForm, timestamp: str, sample: Sample) -> bytes:
    """Text keeps its quotes in the compact form too, since an empty payload clears the topic."""
    return orjson.dumps(
        sample["value"] if form == "compact" else {**sample, "timestamp": timestamp}
    )


def _problem(sample: Sample) -> dict[str, Any]:
    return {key: it for key, it in sample.items() if key not in ("value", "label")}
