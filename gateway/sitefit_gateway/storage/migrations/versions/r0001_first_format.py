"""The audit chain and the access state."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    sequence = sa.BigInteger().with_variant(sa.Integer(), "sqlite")

    def key(name: str) -> sa.Column[int]:
        return sa.Column(name, sequence, primary_key=True, autoincrement=False)

    def texts(*names: str) -> list[sa.Column[str]]:
        return [sa.Column(name, sa.Text, nullable=False) for name in names]

    def integers(kind: type[sa.Integer], *names: str) -> list[sa.Column[int]]:
        return [sa.Column(name, kind, nullable=False) for name in names]

    op.create_table(
        "audit",
        key("seq"),
        *integers(sa.BigInteger, "at", "micros"),
        *integers(sa.Integer, "version", "round", "numbers", "reply_bytes", "requests"),
        *texts("action", "actor", "actor_name", "address", "study", "run", "decision", "reason"),
        *texts("reply_hash", "previous_hash", "row_hash", "detail", "query"),
    )
    op.create_index("audit_at", "audit", ["at"])
    head = op.create_table(
        "chain_head",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        *integers(sa.BigInteger, "seq"),
        *texts("row_hash", "signature"),
    )
    op.bulk_insert(head, [{"id": 1, "seq": 0, "row_hash": "", "signature": ""}])
    op.create_table("checkpoints", key("seq"), *texts("row_hash", "signature"))
    op.create_table(
        "masters",
        sa.Column("id", sa.Text, primary_key=True),
        *texts("name", "signing_key", "networks"),
        sa.Column("revoked", sa.Boolean, nullable=False),
        *integers(sa.BigInteger, "added_at"),
    )
    op.create_table(
        "study_masters", sa.Column("study", sa.Text, primary_key=True), *texts("master")
    )
    op.create_table(
        "spent_tokens",
        sa.Column("id", sa.Text, primary_key=True),
        *integers(sa.BigInteger, "expires"),
    )
