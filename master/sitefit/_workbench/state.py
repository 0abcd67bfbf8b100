"""What the workbench holds while it runs."""

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

from sitefit._counts import Count
from sitefit._master import CARD_FILE, Master
from sitefit._messages import Conversation
from sitefit._workbench.builder.draft import Draft
from sitefit._workbench.own_files import Trial
from sitefit._workbench.running import Running
from sitefit._workbench.stored_drafts import StoredDrafts
from sitefit._workbench.stored_studies import StoredStudies, StoredStudy
from sitefit_sources.own_file import OwnFile

_FILES_HELD = 3  # one for each open tab, within reason


@dataclass
class Workbench:
    home: Path
    studies: StoredStudies
    drafts: StoredDrafts
    files: dict[str, OwnFile] = field(default_factory=dict)  # oldest first
    passed_trial: deque[str] = field(default_factory=lambda: deque(maxlen=100))  # study ids
    runs: dict[str, Running] = field(default_factory=dict)  # each study's latest
    trials: dict[str, Trial] = field(default_factory=dict)  # each draft's latest
    conversations: dict[str, list[Conversation]] = field(default_factory=dict)  # by study id
    counts: dict[str, list[Count]] = field(default_factory=dict)  # by study id, newest first

    def hold(self, key: str, own: OwnFile) -> None:
        self.files.pop(key, None)
        self.trials.pop(key, None)
        self.files = dict([*self.files.items(), (key, own)][-_FILES_HELD:])

    @property
    def has_master(self) -> bool:
        return (self.home / CARD_FILE).exists()

    @property
    def master(self) -> Master:
        return Master.load(self.home)


WORKBENCH = web.AppKey("workbench", Workbench)


def draft_of(request: web.Request) -> Draft:
    draft = request.app[WORKBENCH].drafts.find(request.match_info["key"])
    if draft is None:
        raise web.HTTPNotFound
    return draft


def study_of(request: web.Request) -> StoredStudy:
    stored = request.app[WORKBENCH].studies.find(request.match_info["key"])
    if stored is None:
        raise web.HTTPNotFound
    return stored
