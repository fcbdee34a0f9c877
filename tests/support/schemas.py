"""Writes docs/schemas from the classes that read and write the messages: `make contract`."""

import json
from pathlib import Path
from typing import Any, get_args

import msgspec

from lavgrid.formats.snapshots.fields import WireSnapshot
from lavstream import messages

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"
KINDS = {
    "snapshot": WireSnapshot,
    "estimate": messages.EstimateMessage,
    "flags": messages.FlagsMessage,
    "leverage": messages.ReportMessage,
    "rejected": messages.RejectedMessage,
}


def _generated(kind):
    """msgspec takes no union of untagged structs, so `source` is put together here."""
    fields = [
        (f.name, Any if f.name == "source" else f.type, *([] if f.required else [f.default]))
        for f in msgspec.structs.fields(kind)
    ]
    whole = msgspec.json.schema(msgspec.defstruct("Message", fields, kw_only=True))
    if "source" in (properties := whole["$defs"]["Message"]["properties"]):
        sources, parts = msgspec.json.schema_components(get_args(messages.Origin))
        properties["source"] = {"anyOf": list(sources)}
        whole["$defs"] |= parts
    return whole


def schema(name):
    whole = _generated(KINDS[name])
    parts = whole["$defs"]
    for part in parts.values():
        part.pop("description", None)  # Docstrings speak of the code.
        del part["title"]
    message = parts.pop("Message")
    if name == "snapshot":
        message["if"] = {"properties": {"values": {"type": "array"}}}
        message["then"] = {"required": ["meter_order"]}
    else:
        message["properties"]["schema"] = {"const": messages.SCHEMA}
        message["required"].insert(0, "schema")
    head = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"lavstream {name}, version {messages.SCHEMA}",
    }
    # As JSON has it, where a default that is a tuple is a list.
    return json.loads(json.dumps(head | message | ({"$defs": parts} if parts else {})))


if __name__ == "__main__":
    for name in KINDS:
        (FOLDER / f"{name}.json").write_text(json.dumps(schema(name), indent=2) + "\n")
