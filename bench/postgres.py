"""A throwaway PostgreSQL server, on the core that makes the load."""

import os
import shutil
import subprocess

from servers import cleanup, free_port, new_folder

# PostgreSQL refuses to run as root.
USER = "postgres" if os.geteuid() == 0 else None


def start() -> int:
    """Returns its port. The user `postgres` needs no password, and nothing is flushed to disk."""
    port = free_port()
    folder = new_folder()
    if USER:
        shutil.chown(folder, USER)

    def run(*command: str) -> None:
        subprocess.run([*command, "-D", "data"], cwd=folder, user=USER, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "--no-sync")
    run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -c fsync=off")
    cleanup.callback(run, "pg_ctl", "stop", "-m", "immediate")
    return port


def settings(port: int) -> str:
    """What each node of one install needs."""
    return f"database_url = 'postgres://postgres@127.0.0.1:{port}/postgres'\nsecret_key = '{'0123456789abcdef' * 4}'\n"
