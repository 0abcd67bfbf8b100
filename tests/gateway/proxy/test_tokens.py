import json
import time

import jwt
import pytest

from sitefit._master import Master
from sitefit_protocol.encoding import b64, sha256, unb64
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.messages import RECEIPT_HEADER
from sitefit_protocol.receipts import open_receipt
from support.wire import ask, connect, last_row, send, token_for


def resigned(master, site, key=None, algorithm="EdDSA", **changes):
    claims = jwt.decode(token_for(master, site), options={"verify_signature": False}) | changes
    claims = {name: value for name, value in claims.items() if value is not None}
    key = None if algorithm == "none" else key or master.key.private
    return jwt.encode(claims, key, algorithm, {"kid": master.card.id})


def test_a_registered_master_is_answered_and_gets_a_receipt(master, site):
    response = ask(master, site)
    row = last_row(site)
    assert response.code == "ok"
    assert (row.action, row.decision, row.address) == ("hello", "allowed", "127.0.0.1")
    assert (row.actor, row.actor_name) == (master.card.id, master.card.name)
    assert (row.reply_bytes, row.reply_hash) == (len(response.body), sha256(response.body))
    receipt = open_receipt(response.headers[RECEIPT_HEADER], site.card)
    assert (receipt.seq, receipt.row_hash) == (row.seq, row.row_hash)


BAD_TOKENS = {
    "absent": (lambda m, s: None, "unregistered", "no-token"),
    "garbage": (lambda m, s: "a.b.c", "unregistered", "token-malformed"),
    "stranger": (
        lambda m, s: token_for(Master.temporary("x"), s),
        "unregistered",
        "unknown-master",
    ),
    "other key": (
        lambda m, s: resigned(m, s, SigningKey().private),
        "unregistered",
        "token-forged",
    ),
    "alg none": (lambda m, s: resigned(m, s, algorithm="none"), "unregistered", "token-forged"),
    "public key as HMAC secret": (
        lambda m, s: resigned(m, s, unb64(m.key.public), "HS256"),
        "unregistered",
        "token-forged",
    ),
    "no id": (lambda m, s: resigned(m, s, jti=None), "unregistered", "token-forged"),
    "other site": (lambda m, s: resigned(m, s, aud="0" * 32), "token", "token-audience"),
    "other issuer": (lambda m, s: resigned(m, s, iss="0" * 32), "token", "token-audience"),
    "other path": (lambda m, s: token_for(m, s, path="/v1/x"), "token", "token-binding"),
    "other method": (lambda m, s: token_for(m, s, method="PUT"), "token", "token-binding"),
    "other body": (lambda m, s: token_for(m, s, body=b"x"), "token", "token-binding"),
    "long life": (
        lambda m, s: resigned(m, s, exp=int(time.time()) + 90),
        "token",
        "token-lifetime",
    ),
    "expired": (lambda m, s: token_for(m, s, skew=-100), "clock", "clock"),
    "early": (lambda m, s: token_for(m, s, skew=60), "clock", "clock"),
    "newer": (lambda m, s: resigned(m, s, ver=2), "version", "version"),
}


@pytest.mark.parametrize(("make", "code", "reason"), BAD_TOKENS.values(), ids=BAD_TOKENS)
def test_a_bad_token_is_denied_and_audited(master, site, make, code, reason):
    assert send(site, token=make(master, site)).code == code
    assert (last_row(site).decision, last_row(site).reason) == ("denied", reason)


def test_a_forged_token_is_not_put_down_to_the_master_that_it_names(master, site):
    response = send(site, token=resigned(master, site, SigningKey().private))
    assert (last_row(site).actor, RECEIPT_HEADER in response.headers) == ("", False)


def test_a_key_in_the_token_itself_is_ignored(master, site):
    key = SigningKey()
    header = {"alg": "EdDSA", "kid": master.card.id, "jwk": {"kty": "OKP", "x": key.public}}
    text = f"{b64(json.dumps(header).encode())}.{token_for(master, site).split('.')[1]}"
    assert send(site, token=f"{text}.{b64(key.private.sign(text.encode()))}").code == "unregistered"


@pytest.mark.parametrize("skew", [-25, 25])
def test_clocks_may_differ_by_the_stated_leeway(master, site, skew):
    assert send(site, token=token_for(master, site, skew=skew)).code == "ok"


def test_a_token_is_single_use_even_across_a_crash(master, site):
    token = token_for(master, site)
    assert [send(site, token=token).code for _ in range(2)] == ["ok", "token"]
    site.stop("gateway", gently=False)
    site.start("gateway")
    assert send(site, token=token).code == "token"
    assert last_row(site).reason == "token-replayed"


def test_a_token_sent_many_times_at_once_works_once(master, site):
    token = token_for(master, site)
    connections = [connect(site) for _ in range(12)]
    for connection in connections:
        connection.request("GET", "/v1/hello", headers={"Authorization": f"Bearer {token}"})
    assert sorted(c.getresponse().status for c in connections) == [200] + [401] * 11
    for connection in connections:
        connection.close()
