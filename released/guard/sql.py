"""SQL's functions, settings, statements and file options, found by trying them."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

import bonsai_sql

# Each is a column of the table `samples`.
SAMPLES = {
    "number": "2",
    "text": "'x'",
    "geometry": "ST_GeomFromText('POINT(1 2)')",
    "point3": "point3(1, 2, 3)",
    "segment3": "segment3(point3(0, 0, 0), point3(1, 1, 1))",
    "triangle": "triangle(point3(0, 0, 0), point3(1, 0, 0), point3(0, 1, 0))",
    "ray": "ray(point3(0, 0, 0), point3(0, 0, 1))",
    "sphere": "sphere(point3(0, 0, 0), 1)",
    "aabb": "aabb(point3(0, 0, 0), point3(1, 1, 1))",
}
# An SRID must be a constant.
CONSTANTS = ("number", "text")
ARGUMENTS = [
    *((kind,) for kind in SAMPLES),
    *itertools.product(SAMPLES, repeat=2),
    *((kind, kind, last) for kind in SAMPLES for last in dict.fromkeys((*CONSTANTS, kind))),
    *(("number",) * count for count in (4, 5)),
]
SETTING_VALUES = ("true", "false", "auto", "single", "dual")
FILES = {
    "f.csv": "a,b\nx,y\nx,z\ny,z\n",
    "f.json": '{"a": 1}\n',
    "f.geojson": '{"type": "Feature", "id": 1, "geometry": {"type": "Point", "coordinates": [1, 2]}}',
    "f.obj": "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n",
    "f.bed": "chr1\t1\t9\tgene\t1\t+\t1\t9\t0,0,0\t2\t1,1\t0,7\n",
    "f.gff3": "1\t.\tgene\t1\t2\t.\t+\t.\tID=a\n",
    "f.vcf": "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\n1\t1\t.\tA\tG\t.\t.\tDP=1\tGT\t0\n",
}
CSV_OPTIONS = (
    "encoding 'windows-1252'",
    "delimiter ','",
    "has_header false",
    "decimal_separator '.'",
    "skip_rows 0",
    "skip_footer 1",
    "quote ''",
    "null_value 'NA'",
    "dateformat '%d/%m/%Y', timestampformat '%d/%m/%Y %H:%M'",
    "plain_types true, all_varchar true, ignore_errors true, null_padding false",
)
CALL_OPTIONS = (
    "delim = ',', sep = ',', header = true, skip = 0, nullstr = ['NA'], quote = '\"', escape = '\"', comment = '#'",
    "names = ['c', 'd'], types = {'c': 'TEXT'}, filename = true",
    "columns = {'c': 'TEXT', 'd': 'TEXT'}, hive_partitioning = false, hive_types_autocast = false",
    "union_by_name = true, auto_detect = true, sample_size = -1, compression = 'auto', strict_mode = true",
)
STATEMENTS = (
    "CREATE TABLE t AS SELECT 1 AS x, 2 AS y, point3(1, 2, 3) AS p",
    "CREATE INDEX IF NOT EXISTS i ON t USING bonsai (x) INCLUDE (y) WITH (leaf_size = 8)",
    "CREATE INDEX j ON t (p) WITH (volume = 'box')",
    "CREATE INDEX ON t (p) WITH (volume = 'sphere')",
    "SELECT * FROM bonsai_indexes()",
    "CALL bonsai_export('i', 'FOLDER/f.parquet')",
    "DROP INDEX IF EXISTS i, j",
    "SELECT * FROM read_geojson('FOLDER/f.geojson')",
    "SELECT * FROM read_mesh('FOLDER/f.obj')",
    *(f"FROM 'FOLDER/f.{ending}'" for ending in ("bed", "gff3", "vcf")),
    "FROM read_json(['FOLDER/f.json'], format = 'auto')",
    "SELECT x FROM read_parquet('FOLDER/*.parquet', binary_as_string = true)",
    *(f"FROM read_csv('FOLDER/f.csv', {options})" for options in CALL_OPTIONS),
    "CREATE EXTERNAL TABLE u STORED AS JSON LOCATION 'FOLDER/f.json' OPTIONS (encoding 'utf-8')",
    *(
        f"CREATE OR REPLACE EXTERNAL TABLE u STORED AS CSV LOCATION 'FOLDER/f.csv' OPTIONS ({option})"
        for option in CSV_OPTIONS
    ),
)


def _attempt(db: bonsai_sql.Connection, statement: str) -> Any:
    """A table, or `None` if the statement is refused."""
    try:
        return db.sql(statement).to_arrow()
    except bonsai_sql.Error:
        return None


def _type(field: pa.Field) -> str:
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return f"{extension} as {field.type}" if extension else str(field.type)


def _functions(db: bonsai_sql.Connection) -> Iterator[str]:
    db.sql(
        "CREATE TABLE samples AS SELECT " + ", ".join(f'{sql} AS "{kind}"' for kind, sql in SAMPLES.items())
    )
    listed = "SELECT DISTINCT routine_name, description IS NULL AS is_ours FROM information_schema.routines"
    for name, is_ours in (row.values() for row in db.sql(listed).to_arrow().to_pylist()):
        yield f"function {name}"
        # DataFusion describes its own, and keeps them working itself.
        for kinds in ARGUMENTS if is_ours else ():
            arguments = ", ".join(SAMPLES[kind] if kind in CONSTANTS else f'"{kind}"' for kind in kinds)
            if (rows := _attempt(db, f"SELECT {name}({arguments}) FROM samples")) is not None:
                yield f"function {name}({', '.join(kinds)}) gives {_type(rows.schema.field(0))}"


def _settings(db: bonsai_sql.Connection) -> Iterator[str]:
    listed = "SELECT name, value FROM information_schema.df_settings WHERE name LIKE 'bonsai.%'"
    for name, default in (row.values() for row in db.sql(listed).to_arrow().to_pylist()):
        yield f"setting {name} is {default} by default"
        tried = [*(f"SET {name} = '{value}'" for value in SETTING_VALUES), f"RESET {name}"]
        yield from (statement for statement in tried if _attempt(db, statement) is not None)


def _statements(db: bonsai_sql.Connection) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in FILES.items():
            Path(folder, name).write_text(text)
        for statement in STATEMENTS:
            if (rows := _attempt(db, statement.replace("FOLDER", folder))) is not None:
                yield statement
                for place, field in enumerate(rows.schema):
                    yield f"{statement} has in place {place} {field.name}: {_type(field)}"


def facts() -> Iterator[str]:
    for find in (_functions, _settings, _statements):
        yield from find(bonsai_sql.connect())
