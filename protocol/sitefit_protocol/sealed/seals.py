"""The keys of a sealed run.

Each site draws a random *sending key* for the run. In round 1 it wraps that key for every other
site, under the X25519 secret of their two openings. It encrypts each turn under a key that HKDF
derives from its sending key and the transcript's hash. So every key encrypts a single message.

The conclusion is encrypted too, under a key that is derived from one *release part* of every site.
Workers can derive all the parts. The master gets each in that site's last reply, which leaves only
once it is in the site's audit log. So no result can be read until every site has recorded it.

In a plan's run, a reply seals the turns of all its working analyses as one message. Each conclusion
has keys of its own, which come from the transcript's hash and the analysis's name.

Where one site adds up for all, the others wrap their keys for it alone. It seals each sum under its
own sending key, and all release parts are derived from that.
"""

from collections.abc import Mapping, Sequence
from secrets import token_bytes

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec.structs import replace

from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import BYTES_PER_NUMBER
from sitefit_protocol.sealed.messages import Conclusion, Turn

_NONCE = bytes(12)  # no key is used twice
_OBJECTION_BYTES = 1536
_NOTE_BYTES = 256  # so that a short note looks like none
_BLOCK_BYTES = 512
_END_OF_TURN = b"\x01"  # only zeros follow it


class Seals:
    """One site's keys for one run. They live in memory only."""

    def __init__(
        self, position: int, secrets: Mapping[int, bytes], openings: bytes, adder: int | None = None
    ) -> None:
        """`secrets` are shared with each other site. `openings` is the transcript's hash then."""
        self._position = position
        self._secrets = secrets
        self._openings = openings
        self._adder = adder
        self._sending = {position: token_bytes(32)}
        self._used: set[bytes] = set()

    def wrapped_keys(self, *, for_a_sum: bool = False) -> tuple[bytes, ...]:
        own, is_for_all = self._position, for_a_sum or self._adder is None
        return tuple(
            self._wrapper(own, to).encrypt(_NONCE, self._sending[own], None)
            if to != own and (is_for_all or to == self._adder)
            else b""
            for to in range(len(self._secrets) + 1)
        )

    def unwrap(self, sender: int, wrapped: Sequence[bytes]) -> None:
        if sender != self._position:
            ours = b"".join(wrapped[self._position : self._position + 1])
            self._sending[sender] = _opened(self._wrapper(sender, self._position), ours)

    def seal(self, turn: Turn, transcript: bytes) -> bytes:
        return self._encrypted(_padded(turn), transcript)

    def seal_all(self, turns: Mapping[str, Turn], transcript: bytes) -> bytes:
        """The turns of a plan's analyses, by name."""
        return self._encrypted(pack({n: _padded(each) for n, each in turns.items()}), transcript)

    def open(self, sender: int, sealed: bytes, transcript: bytes) -> Turn:
        return _unpadded(self._decrypted(sender, sealed, transcript))

    def open_all(self, sender: int, sealed: bytes, transcript: bytes) -> dict[str, Turn]:
        turns = unpack(self._decrypted(sender, sealed, transcript), dict[str, bytes])
        return {name: _unpadded(each) for name, each in turns.items()}

    def conclude(self, conclusion: Conclusion, transcript: bytes) -> tuple[bytes, bytes]:
        """The sealed conclusion, and this site's release part."""
        self._use(transcript)
        adder = self._adder
        parts = [
            _derive(self._sending[each if adder is None else adder], transcript, f"release/{each}")
            for each in range(len(self._secrets) + 1)
        ]
        cipher = _release_cipher(parts, self._position, transcript)
        return cipher.encrypt(_NONCE, pack(conclusion), None), parts[self._position]

    def _encrypted(self, plain: bytes, transcript: bytes) -> bytes:
        self._use(transcript)
        cipher = _cipher(self._sending[self._position], transcript, "turn")
        return cipher.encrypt(_NONCE, plain, None)

    def _decrypted(self, sender: int, sealed: bytes, transcript: bytes) -> bytes:
        return _opened(_cipher(self._sending[sender], transcript, "turn"), sealed)

    def _wrapper(self, sender: int, receiver: int) -> ChaCha20Poly1305:
        secret = self._secrets[receiver if sender == self._position else sender]
        return _cipher(secret, self._openings, f"wrap/{sender}/{receiver}")

    def _use(self, transcript: bytes) -> None:
        if transcript in self._used:
            raise ProtocolError("There is no fresh key for this reply.", code="mask-reuse")
        self._used.add(transcript)


def open_conclusion(
    parts: Sequence[bytes], sender: int, sealed: bytes, transcript: bytes
) -> Conclusion:
    """For the master, once it has every site's release part."""
    return unpack(_opened(_release_cipher(parts, sender, transcript), sealed), Conclusion)


def _padded(turn: Turn) -> bytes:
    """Its length follows from the query and the note. So it does not show who objected."""
    bare = replace(turn, share=None, too_far="", objections=(), note=turn.note.ljust(_NOTE_BYTES))
    room = len(pack(bare)) + turn.query.size * BYTES_PER_NUMBER + _OBJECTION_BYTES
    room += -room % _BLOCK_BYTES
    while len(plain := pack(turn)) >= room:
        first, *rest = turn.objections
        shorter = replace(first, term=first.term[:60], remedy=first.remedy[:280])
        turn = replace(turn, objections=turn.objections[:-1] if rest else (shorter,))
    return (plain + _END_OF_TURN).ljust(room, b"\0")


def _unpadded(padded: bytes) -> Turn:
    return unpack(padded[: padded.rfind(_END_OF_TURN)], Turn)


def _release_cipher(parts: Sequence[bytes], sender: int, transcript: bytes) -> ChaCha20Poly1305:
    return _cipher(b"".join(parts), transcript, f"conclusion/{sender}")


def _derive(secret: bytes, transcript: bytes, use: str) -> bytes:
    info = f"sitefit/2/{use}".encode()
    return HKDF(SHA256(), length=32, salt=transcript, info=info).derive(secret)


def _cipher(secret: bytes, transcript: bytes, use: str) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(_derive(secret, transcript, use))


def _opened(cipher: ChaCha20Poly1305, sealed: bytes) -> bytes:
    try:
        return cipher.decrypt(_NONCE, sealed, None)
    except InvalidTag:
        raise ProtocolError("A sealed message does not open.", code="bad-seal") from None
