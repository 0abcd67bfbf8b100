"""A stand-in for REDCap's API, over real HTTPS on loopback, with faults that can be switched on.

with redcap_server(Project.from_frame(frame)) as server:     # or just redcap_server(frame)
    Source(location=server.url, secret=server.token, settings={"ca_file": server.ca_file})
    Outbound(urls=(server.url,))
"""

import datetime
import ipaddress
import json
import re
import secrets
import ssl
import tempfile
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

ROW_COLUMNS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
METADATA_KEYS = (
    *("field_name", "form_name", "section_header", "field_type", "field_label"),
    *("select_choices_or_calculations", "field_note"),
    *("text_validation_type_or_show_slider_number", "text_validation_min", "text_validation_max"),
    *("identifier", "branching_logic", "required_field", "custom_alignment", "question_number"),
    *("matrix_group_name", "matrix_ranking", "field_annotation"),
)
PHP_FORM_KEYS = 1000


def metadata(name, kind="text", choices="", *, form="baseline", validation="", identifier=False):
    """One entry of a data dictionary."""
    return dict.fromkeys(METADATA_KEYS, "") | {
        "field_name": name,
        "form_name": form,
        "field_type": kind,
        "field_label": name,
        "select_choices_or_calculations": choices,
        "text_validation_type_or_show_slider_number": validation,
        "identifier": "y" if identifier else "",
    }


@dataclass
class Project:
    metadata: list[dict]
    records: list[dict]  # raw values as text, under the export's column names
    events: list[str] = field(default_factory=list)
    missing_data_codes: str = ""

    @classmethod
    def from_frame(cls, frame, identifiers=()):
        """Text columns become radio fields with codes. Names are spelled as REDCap demands."""
        fields = [metadata("record_id")]
        columns = {"record_id": [f"{n:05}" for n in range(1, len(frame) + 1)]}
        for title, values in frame.items():
            name, flag = re.sub(r"\W", "_", title.lower()), title in identifiers
            present = values.dropna().unique().tolist()
            if values.dtype.kind in "iuf":
                fields.append(metadata(name, validation="number", identifier=flag))
                raw = {value: repr(value) for value in present}
            else:
                raw = {value: str(code) for code, value in enumerate(present, 11)}
                choices = " | ".join(f"{code}, {value}" for value, code in raw.items())
                fields.append(metadata(name, "radio", choices, identifier=flag))
            columns[name] = [raw.get(value, "") for value in values.tolist()]
        columns["baseline_complete"] = ["2"] * len(frame)
        rows = zip(*columns.values(), strict=True)
        return cls(fields, [dict(zip(columns, row, strict=True)) for row in rows])


@dataclass
class Redcap:
    project: Project
    url: str = ""
    ca_file: str = ""
    token: str = field(default_factory=lambda: secrets.token_hex(16).upper())
    requests: list[dict] = field(default_factory=list)  # each form received, and its "path"

    # Faults. `replies` and `batch_replies` are (status, body) or (status, body, headers), each
    # sent once in place of the next reply, or of the next reply to a batch of records.
    replies: list[tuple] = field(default_factory=list)
    batch_replies: list[tuple] = field(default_factory=list)
    withheld_columns: set[str] = field(default_factory=set)
    vanishing_records: set[str] = field(default_factory=set)  # listed, but not returned
    listing_gaps: list[set[str]] = field(default_factory=list)  # left out of successive listings

    def answer(self, path, pairs):
        form = dict(pairs[:PHP_FORM_KEYS])
        self.requests.append(form | {"path": path})
        if self.replies:
            return self.replies.pop(0)
        if path != "/api/":
            return 404, b"<html><body>Not Found</body></html>"
        if form.get("token") != self.token:
            return _error(403, "You do not have permissions to use the API")
        if form.get("format") != "json":
            return 501, b"<hash><error>This stand-in speaks only JSON</error></hash>"
        return self._content(form)

    def _content(self, form):
        project = self.project
        match form.get("content"):
            case "project":
                about = {"project_id": 1, "is_longitudinal": int(bool(project.events))}
                return _json(about | {"missing_data_codes": project.missing_data_codes})
            case "metadata":
                return _json(project.metadata)
            case "event" if project.events:
                return _json([{"unique_event_name": name} for name in project.events])
            case "event":
                return _error(400, "You cannot export events for classic projects")
            case "record":
                return self._records(form)
        return _error(400, "The value of the parameter content is not valid")

    def _records(self, form):
        names = [entry["field_name"] for entry in self.project.metadata]
        statuses = {f"{entry['form_name']}_complete" for entry in self.project.metadata}
        fields, ids = set(listed(form, "fields") or [*names, *statuses]), listed(form, "records")
        if unknown := fields - {*names, *statuses}:
            return _error(400, f"The following values in fields are not valid: {sorted(unknown)}")
        if ids and self.batch_replies:
            return self.batch_replies.pop(0)
        if ids:
            kept = set(ids) - self.vanishing_records
            rows = [row for row in self.project.records if row[names[0]] in kept]
        else:
            gaps = self.listing_gaps.pop(0) if self.listing_gaps else set()
            rows = [row for row in self.project.records if row[names[0]] not in gaps]
        if names[0] in fields:
            repeats = any(row.get(ROW_COLUMNS[2]) for row in rows)
            fields |= set(ROW_COLUMNS if repeats else ROW_COLUMNS[:1])
        if form.get("exportDataAccessGroups") == "true":
            fields.add("redcap_data_access_group")
        return _json([self._row(row, fields) for row in rows])

    def _row(self, row, fields):
        return {
            column: int(value) if column == ROW_COLUMNS[2] and value else value
            for column, value in row.items()
            if column.partition("___")[0] in fields and column not in self.withheld_columns
        }


def listed(form, key):
    """A list parameter, whether indexed or joined by commas."""
    indexed = [value for name, value in form.items() if name.startswith(f"{key}[")]
    return indexed or [value for value in form.get(key, "").split(",") if value]


def _json(content):
    # A lone surrogate in a value stands for a stray byte.
    return 200, json.dumps(content, ensure_ascii=False).encode(errors="surrogateescape")


def _error(status, text):
    return status, json.dumps({"error": text}).encode()


class _Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        status, reply, *headers = self.server.redcap.answer(self.path, parse_qsl(body))
        self.send_response(status)
        for name, value in ({"Content-Length": len(reply)} | dict(*headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


@contextmanager
def redcap_server(project):
    """Serve a Project or a DataFrame."""
    redcap = Redcap(project if isinstance(project, Project) else Project.from_frame(project))
    with tempfile.TemporaryDirectory() as folder, HTTPServer(("127.0.0.1", 0), _Handler) as server:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        certificate, key = _write_certificate(Path(folder))
        context.load_cert_chain(certificate, key)
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.redcap = redcap
        redcap.url, redcap.ca_file = f"https://127.0.0.1:{server.server_port}/api/", certificate
        thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield redcap
        finally:
            server.shutdown()
            thread.join()


def _write_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "REDCap stand-in")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "ca.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "ca.pem"), str(folder / "key.pem")
