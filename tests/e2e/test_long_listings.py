"""Listings that are read in batches."""

import json
import os
import sqlite3
import uuid
from contextlib import closing

from harness import PASSWORD, command

# More than one batch, and more rows than a table keeps in memory.
USERS = 12_000


def fill(folder):
    with closing(sqlite3.connect(folder / "doorward-data/doorward.db")) as database, database:
        database.row_factory = sqlite3.Row
        alice = dict(database.execute("SELECT * FROM accounts").fetchone())
        names = [f"user{number:05}" for number in range(USERS - 1)] + ["zoë-has-the-longest-name"]
        rows = [alice | {"id": str(uuid.uuid4()), "username": name, "username_key": name} for name in names]
        database.executemany(f"INSERT INTO accounts VALUES ({', '.join(':' + column for column in alice)})", rows)
    return ["alice", *names]


def test_user_list_has_aligned_columns_and_whole_json_across_batches(tmp_path):
    command(tmp_path, "user", "add", "alice", "--password-stdin", stdin=PASSWORD)
    names = fill(tmp_path)

    table = command(tmp_path, "user", "list").stdout
    assert [line[:26] for line in table.splitlines()] == [f"{name:26}" for name in ["USERNAME", *names]]
    assert command(tmp_path, "user", "list", env={"TMPDIR": os.devnull}).stdout == table

    text = command(tmp_path, "user", "list", "--json").stdout
    users = json.loads(text)
    assert [user["username"] for user in users] == names
    assert text == json.dumps(users, indent=2, ensure_ascii=False) + "\n"
    assert command(tmp_path, "key", "list", "alice", "--json").stdout == "[]\n"
