import pyarrow as pa
import pytest

import bonsai_sql


@pytest.fixture
def db():
    """It has `t`: the points of a 100 by 100 grid."""
    connection = bonsai_sql.connect()
    ids = range(10_000)
    connection.register("t", pa.table({"id": ids, "x": [i % 100 for i in ids], "y": [i // 100 for i in ids]}))
    return connection


@pytest.fixture
def checked(db):
    """Gives a query's sorted rows, once they equal stock DataFusion's and a Bonsai operator has run."""

    def check(query, params=None):
        outcomes = []
        for enabled in ("false", "true"):
            db.sql(f"SET bonsai.enabled = {enabled}")
            db.sql(f"SET bonsai.force = {enabled}")
            result = db.sql(query, params)
            assert ("Bonsai" in result.explain()) == (enabled == "true")
            outcomes.append(sorted(tuple(row.values()) for row in result.to_arrow().to_pylist()))
        assert outcomes[0] == outcomes[1]
        return outcomes[1]

    return check
