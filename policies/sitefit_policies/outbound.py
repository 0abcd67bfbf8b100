"""Where a site may read data from."""

from sitefit_protocol.encoding import Record


class Outbound(Record, frozen=True, kw_only=True):
    """The `[outbound]` table of site.toml."""

    urls: tuple[str, ...] = ()  # REDCap API addresses, matched whole
    databases: tuple[str, ...] = ()  # HOST:PORT
    folders: tuple[str, ...] = ()  # if any are listed, files must lie inside one
