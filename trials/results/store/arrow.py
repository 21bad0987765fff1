"""A trial's tables in Arrow's form, for Parquet and for data frames."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet

from trials.results.store import tables
from trials.results.store.stored_trial import CHUNK_ROWS, StoredTrial
from trials.results.store.tables import Row, Schema

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_(), object: pa.string()}


def reader(trial: StoredTrial, table: str) -> pa.RecordBatchReader:
    columns = tables.schema(table)
    if table != "tasks":
        return from_rows(columns, tables.rows(trial, table))
    schema = _schema(columns)

    def batches() -> Iterator[pa.RecordBatch]:
        with trial.snapshot():
            for chunk in tables.task_columns(trial):
                # `from_pandas` turns NaN into null.
                yield pa.record_batch(
                    [pa.array(chunk[f.name], f.type, from_pandas=True) for f in schema], schema
                )

    return pa.RecordBatchReader.from_batches(schema, batches())


def from_rows(columns: Schema, rows: Iterable[Row]) -> pa.RecordBatchReader:
    schema, remaining = _schema(columns), iter(rows)
    nested = [name for name, kind in columns.items() if kind is object]

    def batches() -> Iterator[pa.RecordBatch]:
        while chunk := list(itertools.islice(remaining, CHUNK_ROWS)):
            flat = [row | {name: json.dumps(row[name]) for name in nested} for row in chunk]
            yield pa.RecordBatch.from_pylist(flat, schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def write_parquet(batches: pa.RecordBatchReader, out: BinaryIO) -> None:
    with pyarrow.parquet.ParquetWriter(out, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def _schema(columns: Schema) -> pa.Schema:
    return pa.schema({name: _TYPES[kind] for name, kind in columns.items()})
