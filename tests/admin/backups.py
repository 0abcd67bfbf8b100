"""Backup files in memory."""

import io
import os

from sitefit_admin import old_backups
from sitefit_admin.backup_file import decrypting, encrypting
from support.operating import PASSPHRASE


def sealed(plain, passphrase=PASSPHRASE):
    file = io.BytesIO()
    with encrypting(file, passphrase) as stream:
        stream.write(plain)
    return file.getvalue()


def sealed_as_format_1(plain):
    """For a file of several chunks. The fixtures' backups, which the release wrote, have one."""
    salt, size, line = os.urandom(16), old_backups.CHUNK_BYTES, old_backups.FIRST_LINE
    cipher = old_backups._cipher(PASSPHRASE, salt)
    chunks = [plain[start:][:size] for start in range(0, len(plain) + 1, size)]
    nonces = [old_backups._nonce(n, n == len(chunks) - 1) for n in range(len(chunks))]
    return line + salt + b"".join(map(cipher.encrypt, nonces, chunks, [line] * len(chunks)))


def unsealed(raw, passphrase=PASSPHRASE, most=-1):
    with decrypting(io.BufferedReader(io.BytesIO(raw)), passphrase) as stream:
        return stream.read(most)
