"""A source's settings, and what replacing or purging it did, for the console and the command."""

import json
import re
from collections.abc import Mapping
from typing import Any

from sitefit_runtime.calls import Refreshed, ReplacedSource

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_SECRET_SENTENCES = {
    "none": "",
    "new": "It has the new token or password.",
    "kept": "It keeps its token or password.",
    "moved": "Its stored token or password will be sent to the new address.",
    "deleted": "Its stored token or password is deleted.",
}
STILL_HELD_AFTER_A_PURGE = (
    "Backups that were made earlier still hold the deleted snapshots, so ask IT to make a new one "
    "and delete those. Results that have left cannot be called back, and the site keeps its "
    "encrypted records of which rows they summed."
)


def setting_lines(settings: Mapping[str, Any]) -> list[str]:
    """As TOML with one setting on each line, so that deleting a line drops that setting."""
    lines = []
    for name, value in settings.items():
        if isinstance(value, dict) and value and all(map(_BARE_KEY.fullmatch, value)):
            lines += [f"{name}.{key} = {_toml(each)}" for key, each in value.items()]
        else:
            lines.append(f"{name} = {_toml(value)}")
    return lines


def replacement_sentences(replaced: ReplacedSource) -> list[str]:
    """What the source reads, and what became of its settings, secret and schedule."""
    source = replaced.source
    sentences = [f"It reads {'the uploaded file ' * source.is_upload}{source.location}"]
    for heading, names, settings in (
        ("Settings kept", replaced.kept_settings, source.settings),
        ("Settings added or changed", replaced.changed_settings, source.settings),
        ("Settings dropped", replaced.dropped_settings, replaced.earlier.settings),
    ):
        if names:
            lines = setting_lines({name: settings[name] for name in names})
            sentences.append(f"{heading}: {'; '.join(lines)}")
    sentences.append(_SECRET_SENTENCES[replaced.credentials])
    if source.refresh_hours:
        sentences.append(f"Its studies are refreshed every {source.refresh_hours:g} hours.")
    elif replaced.earlier.refresh_hours:
        sentences.append("Its studies are not refreshed on a schedule any more.")
    return [each for each in sentences if each]


def after_purge(result: Refreshed) -> str:
    """What has become of one study."""
    if result.outcome == "refreshed":
        return "Its old snapshot is deleted, and it runs on the source's present rows."
    if result.outcome == "unchanged":
        return (
            "The source gave the same rows as before, so it runs on those again. If the patient "
            "is among them, take the patient out of the source, and purge again."
        )
    return f"Its old snapshot is deleted, and it waits for a refresh that passes. {result.problem}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = (f"{_key(key)} = {_toml(each)}" for key, each in value.items())
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, list | tuple):
        # Settings are stored as JSON, in which the open end of a window of days is null.
        items = (
            ("inf" if place else "-inf") if each is None else _toml(each)
            for place, each in enumerate(value)
        )
        return f"[{', '.join(items)}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if _BARE_KEY.fullmatch(name) else _toml(name)
