"""What the workbench holds while it runs."""

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

from sitefit._master import CARD_FILE, Master
from sitefit._workbench.running import Running
from sitefit._workbench.stored_studies import StoredStudies, StoredStudy
from sitefit_sources.own_file import OwnFile


@dataclass
class Workbench:
    home: Path
    studies: StoredStudies
    files: dict[str, OwnFile] = field(default_factory=dict)  # oldest first
    passed_trial: deque[str] = field(default_factory=lambda: deque(maxlen=100))  # study ids
    runs: dict[str, Running] = field(default_factory=dict)  # each study's latest

    @property
    def has_master(self) -> bool:
        return (self.home / CARD_FILE).exists()

    @property
    def master(self) -> Master:
        return Master.load(self.home)


WORKBENCH = web.AppKey("workbench", Workbench)


def study_of(request: web.Request) -> StoredStudy:
    stored = request.app[WORKBENCH].studies.find(request.match_info["key"])
    if stored is None:
        raise web.HTTPNotFound
    return stored
