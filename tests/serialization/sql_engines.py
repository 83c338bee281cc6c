"""Real engines behind one call: `run(frame, query, table)` gives the query's result as a frame."""

import datetime
import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import polars as pl
import psycopg
import pytest


def quote(name):
    return '"' + name.replace('"', '""') + '"'


def as_frame(cursor):
    names, rows = [column[0] for column in cursor.description], cursor.fetchall()
    return pl.DataFrame(
        [pl.Series(name, [row[at] for row in rows], strict=False) for at, name in enumerate(names)]
    )


def in_duckdb(frame, query, table):
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
        database.register("given", frame.to_arrow())
        database.execute(f"CREATE TABLE {quote(table)} AS FROM given")
        database.execute(f"CREATE VIEW scored AS {query}")
        return database.sql("FROM scored WHERE prediction <> ''").pl()


def in_sqlite(frame, query, table):
    rows = (
        [cell.isoformat() if isinstance(cell, datetime.date) else cell for cell in row]
        for row in frame.rows()
    )
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE {quote(table)} ({', '.join(map(quote, frame.columns))})")
        database.executemany(f"INSERT INTO {quote(table)} VALUES ({', '.join('?' * frame.width)})", rows)
        database.execute(f"CREATE VIEW scored AS {query}")
        return as_frame(database.execute("SELECT * FROM scored WHERE prediction <> ''"))


def postgres_type(kind):
    if kind == pl.Datetime:
        return "timestamptz" if kind.time_zone else "timestamp"
    types = {pl.Float64: "float8", pl.String: "text", pl.Boolean: "boolean", pl.Date: "date"}
    return types.get(kind.base_type(), "bigint")


@contextmanager
def postgres():
    """A cluster of its own, on a socket in a temporary folder."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        # The server refuses to run as root.
        account = {"user": "nobody", "cwd": folder} if os.geteuid() == 0 else {"cwd": folder}
        if "user" in account:
            shutil.chown(folder, "nobody")
        setup = ["-D", "data", "-U", "tests", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([programs / "initdb", *setup], check=True, capture_output=True, **account)
        settings = ["-D", "data", "-k", folder, "-F", "--listen_addresses=", "--jit=off"]
        server = subprocess.Popen([programs / "postgres", *settings], stderr=subprocess.DEVNULL, **account)
        try:
            with connected(folder) as database:
                yield lambda frame, query, table: in_postgres(database, frame, query, table)
        finally:
            server.send_signal(signal.SIGINT)
            server.wait()


def connected(folder):
    deadline = time.monotonic() + 60
    while True:
        try:
            return psycopg.connect(host=folder, user="tests", dbname="postgres", autocommit=True)
        except psycopg.OperationalError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def in_postgres(database, frame, query, table):
    columns = ", ".join(f"{quote(name)} {postgres_type(kind)}" for name, kind in frame.schema.items())
    with database.transaction(force_rollback=True), database.cursor() as cursor:
        cursor.execute(f"CREATE TABLE {quote(table)} ({columns})")
        with cursor.copy(f"COPY {quote(table)} FROM STDIN") as copy:
            for row in frame.rows():
                copy.write_row(row)
        cursor.execute(f"CREATE VIEW scored AS {query}")
        return as_frame(cursor.execute("SELECT * FROM scored WHERE prediction <> ''"))
