"""Which site is the adder, among so many sites that one adds up each round for all.

The sites draw the adder by lot, once for the whole study, so that a master cannot give the part to
a site that it is in league with. Each site makes a random *lot* when the study is proposed.

1. A site's opening holds a *commitment* to its lot: a hash, which hides the lot but fixes it.
2. The first time that a site sees everyone's commitments, it stores their hash. It refuses any
   later run of the study whose commitments differ.
3. Only then does it show its lot, in round 1. The hash of all the lots chooses the adder.

So a site must fix its lot before it can learn the others', and opening another run repeats the same
draw. A party of an earlier release cannot draw. A study that has one takes its adder from the run's
id, which the master chooses.
"""

from collections.abc import Sequence

from sitefit_protocol import limits
from sitefit_protocol.encoding import pack, sha256
from sitefit_protocol.study import StudySpec

LOT_BYTES = 32


def has_adder(study: StudySpec) -> bool:
    return len(study.sites) > limits.SITES_WITHOUT_ADDER


def commitment_to(lot: bytes, study_id: str, site_id: str) -> str:
    """It names the site, so that no site can pass off a copy of another's as its own."""
    return sha256(pack(["sitefit/2/lot", study_id, site_id, lot]))


def adder_by_lots(lots: Sequence[bytes], sites: int) -> int:
    """The adder's position. One honest lot among them is enough to make it random."""
    return int(sha256(pack(["sitefit/2/adder", *lots])), 16) % sites


def adder_by_run_id(run_id: str, sites: int) -> int:
    """The adder's position, as parties of earlier releases work it out."""
    return int(run_id, 16) % sites
