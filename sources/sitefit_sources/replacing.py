"""Works out what a source becomes when a steward replaces it.

Whatever the steward does not mention is kept, because a lost setting changes results silently:
without `missing = 999`, each 999 would be read as a value. There are two exceptions. A setting
that the new source cannot take is dropped, and the steward is told. And the stored secret never
goes to another address unless the steward asks for that.
"""

from typing import Any

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import DROP_SECRET, KEEP_SECRET, SECRET, advice
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source, SourceChange
from sitefit_sources.reading import check_source, kind_of, usable_settings

_WAREHOUSES = ("i2b2", "omop")
_DATABASES = ("sql", *_WAREHOUSES)
_TABLE_OR_QUERY = {"table", "query"}  # an SQL source has exactly one of them


def replacement(old: Source, change: SourceChange, outbound: Outbound) -> Source:
    """The checked source to store in the place of `old`. Nothing is read or connected to."""
    given = change.given
    is_moved = bool(given.location) or given.content is not None
    place = given if is_moved else old
    kind = _kind(old, given) if is_moved else given.kind or old.kind
    settings = _settings(old, change, usable_settings(kind, place.location))
    secret = _secret(old, change, kind, place.location, outbound)
    new = Source(
        kind=kind, location=place.location, content=place.content, settings=settings, secret=secret
    )
    return check_source(new, outbound)


def _kind(old: Source, given: Source) -> str:
    """A warehouse's URL looks like any database's, so a new URL alone does not change the kind."""
    kind = kind_of(given)
    says_plain_sql = given.kind or _TABLE_OR_QUERY & given.settings.keys()
    return old.kind if kind == "sql" and old.kind in _WAREHOUSES and not says_plain_sql else kind


def _settings(old: Source, change: SourceChange, usable: set[str]) -> dict[str, Any]:
    given = change.given.settings
    if not change.keeps_settings:
        return given
    kept = dict(old.settings)
    for name in change.dropped_settings:
        _drop(kept, name)
    if _TABLE_OR_QUERY & given.keys():
        usable = usable - _TABLE_OR_QUERY
    for outer in {name.partition(".")[0] for name in given if "." in name}:
        # `pick.weight` adds to a table of rules, but cannot add to one rule for all fields.
        if not isinstance(kept.get(outer, {}), dict):
            del kept[outer]
    return {name: value for name, value in kept.items() if name in usable} | given


def _drop(settings: dict[str, Any], name: str) -> None:
    """`name` is a setting, or one entry of a setting that is a table, such as `pick.weight`."""
    outer, _, inner = name.partition(".")
    table = settings.get(outer)
    if name in settings:
        del settings[name]
    elif isinstance(table, dict) and inner in table:
        settings[outer] = {key: value for key, value in table.items() if key != inner}
    else:
        raise SetupError(
            f"The source has no setting `{printable(name)}` to drop.",
            f"Its settings are: {', '.join(settings) or 'none'}.",
        )


def _secret(old: Source, change: SourceChange, kind: str, location: str, outbound: Outbound) -> str:
    address, secret = location, change.given.secret
    if kind in _DATABASES:  # its URL may hold a password, and may leave out the usual port
        from sitefit_sources.databases.urls import check_database

        address, secret = check_database(location, secret, outbound)
    if secret and change.credentials in ("keep", "drop"):
        raise SetupError(
            f"You gave a new secret, and also chose to {change.credentials} the stored one.",
            "Give only one of the two.",
        )
    takes_a_secret = kind in ("redcap", *_DATABASES)
    if secret or not (old.secret and takes_a_secret) or change.credentials == "drop":
        return secret
    if address == old.location or change.credentials == "keep":
        return old.secret
    if change.credentials == "drop-if-moved":
        return ""
    raise SetupError(
        "The address has changed, and the stored token or password is not sent there unasked.",
        advice(
            "Give the new one with {}. Or send the stored one with {}, or use none with {}.",
            SECRET,
            KEEP_SECRET,
            DROP_SECRET,
        ),
    )
