"""An analyst queries a lower class's Parquet data on S3, before and after a removal.

    pip install ".[s3]" duckdb pandas pyarrow "moto[s3]" flask flask-cors
    python examples/analyst_on_s3.py

It needs no cloud account: S3 is a moto server on loopback, and the identities are throwaway files.
"""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import fsspec
import pandas as pd
from moto.server import ThreadedMotoServer

from hackey_vault import AccessDenied, Authority, generate_identity

VAULT = "s3://company/vault"


def story(home: Path) -> None:
    names = ("admin", "ana", "sam", "tess")
    key_files = {name: str(home / f"{name}.key") for name in names}
    public_keys = {name: generate_identity(file=key_files[name]) for name in names}

    authority = Authority(VAULT, key_file=key_files["admin"])
    authority.init()
    change = authority.change().add_class("analytics").add_class("sales", under=["analytics"])
    change.add_member("ana", "analytics", key=public_keys["ana"])
    change.add_member("sam", "sales", key=public_keys["sam"])
    change.add_member("tess", "sales", key=public_keys["tess"])
    change.commit()
    print("ana is in analytics; sam and tess are in sales, below it.")

    def write_orders(person: str, month: str, north: int, south: int) -> None:
        orders = {"month": month, "region": ["north", "south"], "amount": [north, south]}
        pd.DataFrame(orders).to_parquet(
            f"hackey://sales/orders::{VAULT}",
            partition_cols=["month"],
            storage_options={"key_file": key_files[person]},
        )
        print(f"{person} writes the orders of {month} with pandas.")

    def try_to_read(person: str, path: str) -> None:
        try:
            rows = pd.read_parquet(
                f"hackey://{path}::{VAULT}", storage_options={"key_file": key_files[person]}
            )
            print(f"{person} reads {len(rows)} rows of {path}.")
        except AccessDenied as error:
            print(f"{person} is refused {path}: {error}")

    # ana opens this one connection, and changes nothing about it later.
    fs = fsspec.filesystem("hackey", vault=VAULT, key_file=key_files["ana"])
    db = duckdb.connect(config={"temp_directory": ""})
    db.register_filesystem(fs)
    totals = """
        SELECT region, sum(amount)::INT AS amount FROM 'hackey://sales/orders/*/*.parquet'
        GROUP BY region ORDER BY region
    """

    print("\nBefore the removal")
    write_orders("sam", "january", north=100, south=200)
    print("ana's totals, from DuckDB:", db.sql(totals).fetchall())
    db.sql(f"COPY ({totals}) TO 'hackey://analytics/totals.parquet'")
    try_to_read("sam", "sales/orders")
    try_to_read("sam", "analytics/totals.parquet")

    print("\nThe removal")
    print(authority.change().remove_member("sam").commit())

    print("\nAfter the removal")
    write_orders("tess", "february", north=10, south=20)
    print("ana's totals, from DuckDB:", db.sql(totals).fetchall())
    try_to_read("sam", "sales/orders")

    print("\nKeys that sam saved would still open january's file, so ana reencrypts.")
    result = fs.reencrypt("sales")
    print(f"Files rewritten: {result.rewritten}; already under the new key: {result.current}.")
    print("ana's totals, from DuckDB:", db.sql(totals).fetchall())

    s3 = fsspec.filesystem("s3", use_listings_cache=False)
    objects = s3.cat(s3.find(VAULT))
    stored = " ".join(objects).encode() + b"".join(objects.values())
    visible = [word for word in ("orders", "january", "north", "amount") if word.encode() in stored]
    print(f"\nS3 holds {len(objects)} objects. Words of the data found in them: {visible}")


@contextmanager
def throwaway_world() -> Iterator[Path]:
    """A local S3 server and a temporary folder, in place of the user's own account and state."""
    fsspec.config.conf.clear()
    for name in list(os.environ):
        if name.startswith(("AWS_", "HACKEY_")):
            del os.environ[name]
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        with tempfile.TemporaryDirectory() as home:
            os.environ.update(
                HACKEY_STATE_DIR=home,
                AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.get_host_and_port()[1]}",
                AWS_ACCESS_KEY_ID="example",
                AWS_SECRET_ACCESS_KEY="example",
                AWS_DEFAULT_REGION="us-east-1",
                AWS_EC2_METADATA_DISABLED="true",
                AWS_CONFIG_FILE=os.devnull,
                AWS_SHARED_CREDENTIALS_FILE=os.devnull,
            )
            fsspec.filesystem("s3").mkdir("company")
            yield Path(home)
    finally:
        server.stop()


if __name__ == "__main__":
    with throwaway_world() as home:
        story(home)
