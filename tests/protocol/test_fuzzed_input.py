"""Whatever bytes arrive, nothing but a typed error comes out, and no forgery gets in."""

import random
from contextlib import suppress

import numpy as np
import pytest

from sitefit._master import Master
from sitefit_protocol import arrays, tokens
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.encoding import pack, to_json, unpack
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.messages import Proposal, Reply, RoundRequest, Signed
from sitefit_protocol.study import parse_study, study_from_dict

KEY = SigningKey()
CARD = SiteCard(
    name="a", signing_key=KEY.public, audit_key=KEY.public, url="https://127.0.0.1:1", tls_pin=""
)
STUDY = parse_study(
    b'title="t"\nmethod="cox"\noptions={a=[1,2.5]}\nvariables={x={levels=[1,2]},y={range=[0,1]}}'
).replace(sites=[CARD], master=Master.temporary("lead").card)
REPLY = Reply(
    study="s",
    run="r",
    site="a",
    round=1,
    transcript=bytes(32),
    query=arrays.to_wire("step", {"beta": np.eye(2)}, 1),
    share=bytes(48),
)
SIGNED = Signed.of(REPLY, KEY, "reply")
SPLINTERS = [
    b"\xff",
    b"\0",
    b"[" * 50,
    b"{",
    b'"',
    b"\\ud800",
    b"1e999",
    b"\xdd\xff\xff\xff\xff",
    b".",
]


def mutations(original, count=3000):
    dice = random.Random(len(original))
    for _ in range(count):
        changed = bytearray(original)
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(changed) + 1)
            new = dice.choice([dice.randbytes(1), b"", dice.choice(SPLINTERS)])
            changed[at : at + dice.choice([0, 1, 1, 8])] = new
        if changed != original:
            yield bytes(changed)


@pytest.mark.parametrize(
    ("original", "parse"),
    [
        (to_json(CARD), lambda raw: parse_card(raw, SiteCard)),
        (KEY.to_bytes(), SigningKey.from_bytes),
        (STUDY.to_toml().encode(), lambda raw: parse_study(raw).id),
        (
            pack(Proposal(study=STUDY.to_dict())),
            lambda raw: study_from_dict(unpack(raw, Proposal).study).id,
        ),
        (pack(REPLY), lambda raw: unpack(raw, Reply)),
        (pack(RoundRequest(previous=(SIGNED,), size=1)), lambda raw: unpack(raw, RoundRequest)),
    ],
    ids=["card", "key", "study", "proposal", "reply", "round"],
)
def test_only_typed_errors_come_out(original, parse):
    parse(original)
    refused = 0
    for raw in mutations(original):
        try:
            parse(raw)
        except SitefitError:
            refused += 1
    assert refused > 500


def test_no_changed_reply_keeps_its_signature():
    for raw in mutations(pack(SIGNED), 1000):
        with suppress(ProtocolError):
            assert unpack(raw, Signed).open(KEY.public, "reply", Reply) == REPLY


def test_no_changed_token_says_anything_else():
    token = tokens.issue(KEY, "site", "GET", "/", b"", 1000)
    claims = tokens.verify(token, KEY.public, "site", "GET", "/", 1000)
    for raw in mutations(token.encode(), 2000):
        text = raw.decode(errors="surrogateescape")
        with suppress(ProtocolError):
            tokens.claimed_issuer(text)
        with suppress(ProtocolError):
            assert tokens.verify(text, KEY.public, "site", "GET", "/", 1000) == claims


@pytest.mark.parametrize("kind", [Proposal, RoundRequest])
def test_deep_nesting_is_refused(kind):
    raw = b"\x82\xa7version\x01\xa5study\x81\xa1a" + b"\x91" * 400_000 + b"\x00"
    with pytest.raises(ProtocolError, match="malformed"):
        unpack(raw, kind)


def test_a_signature_serves_one_purpose():
    with pytest.raises(ProtocolError, match="signature"):
        SIGNED.open(KEY.public, "opening", Reply)
