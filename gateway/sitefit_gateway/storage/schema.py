"""The tables as they are today. A change here needs a migration."""

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, MetaData, Table, Text

metadata = MetaData()
_Sequence = BigInteger().with_variant(Integer(), "sqlite")

audit = Table(
    "audit",
    metadata,
    Column("seq", _Sequence, primary_key=True, autoincrement=False),
    Column("version", Integer, nullable=False),
    Column("at", BigInteger, nullable=False),
    Column("action", Text, nullable=False),
    Column("actor", Text, nullable=False),
    Column("actor_name", Text, nullable=False),
    Column("address", Text, nullable=False),
    Column("study", Text, nullable=False),
    Column("run", Text, nullable=False),
    Column("round", Integer, nullable=False),
    Column("decision", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("query", Text, nullable=False),
    Column("numbers", Integer, nullable=False),
    Column("reply_bytes", Integer, nullable=False),
    Column("reply_hash", Text, nullable=False),
    Column("micros", BigInteger, nullable=False),
    Column("requests", Integer, nullable=False),
    Column("previous_hash", Text, nullable=False),
    Column("row_hash", Text, nullable=False),
    Index("audit_at", "at"),
)

# One row. Writers lock it, which is what keeps several of them on one chain.
chain_head = Table(
    "chain_head",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("seq", BigInteger, nullable=False),
    Column("row_hash", Text, nullable=False),
    Column("signature", Text, nullable=False),
)

checkpoints = Table(
    "checkpoints",
    metadata,
    Column("seq", _Sequence, primary_key=True, autoincrement=False),
    Column("row_hash", Text, nullable=False),
    Column("signature", Text, nullable=False),
)

masters = Table(
    "masters",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("signing_key", Text, nullable=False),
    Column("networks", Text, nullable=False),
    Column("revoked", Boolean, nullable=False),
    Column("added_at", BigInteger, nullable=False),
)

study_masters = Table(
    "study_masters",
    metadata,
    Column("study", Text, primary_key=True),
    Column("master", Text, nullable=False),
)

spent_tokens = Table(
    "spent_tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("expires", BigInteger, nullable=False),
)

memberships = Table(
    "memberships",
    metadata,
    Column("name", Text, primary_key=True),
    Column("record", Text, nullable=False),
)
