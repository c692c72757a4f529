"""Forward-auth checks: what a valid one costs, and whether invalid ones reach the database."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor

from load import Load, check, get
from options import EARLIER
from peers import nginx, pocketbase
from rounds import Measure, interleave
from servers import API, PASSWORD, Doorward
from table import AtMost, TimesFaster, Under, compare, figure


def valid() -> None:
    server = Doorward()
    plain = nginx("return 200;")
    ours = credentials(server)
    measures: dict[str, Measure] = {"PocketBase": pocketbase_read().cost}
    earlier = Doorward(binary=EARLIER) if EARLIER else None
    theirs = credentials(earlier) if earlier else {}
    for kind, credential in ours.items():
        measures[f"nginx {kind}"] = Load(plain, [check(credential)]).cost
        measures[kind] = Load(server, [check(credential)], "alice").cost
        if earlier:
            measures[f"earlier {kind}"] = Load(earlier, [check(theirs[kind])], "alice").cost
    cost = interleave(measures)
    for kind in ours:
        what = f"Check, {kind}"
        compare(what, cost[kind], "nginx `return 200`", cost[f"nginx {kind}"], "µs", AtMost(1.25))
        compare(what, cost[kind], "PocketBase, an authenticated read", cost["PocketBase"], "µs", TimesFaster(15))
        if earlier:
            compare(what, cost[kind], "the earlier binary", cost[f"earlier {kind}"], "µs", AtMost(1.1))


def credentials(server: Doorward) -> dict[str, str]:
    token = server.token()
    _, key = server.new_key(token)
    return {"cookie": f"Cookie: {server.cookie()}", "JWT": f"Authorization: {token}", "key": f"X-API-Key: {key}"}


def pocketbase_read() -> Load:
    server = pocketbase()
    users = "/api/collections/users"
    email = "b@example.com"
    user = server.post(f"{users}/records", email=email, password=PASSWORD, passwordConfirm=PASSWORD)["id"]
    token = server.post(f"{users}/auth-with-password", identity=email, password=PASSWORD)["token"]
    return Load(server, [get(f"{users}/records/{user}", f"Authorization: {token}")], user)


def invalid() -> None:
    server = Doorward()
    good = Load(server, [check(f"Cookie: {server.cookie()}")], "alice", seconds=2)
    forms = invalid_forms(server)
    requests = [check(form.format(secrets.token_hex(32))) for _ in range(10_000) for form in forms]
    flood = Load(server, requests, status=401, seconds=2)
    good.run()
    before = server.lookups()
    with ThreadPoolExecutor() as pool:
        invalid_rate, valid_rate = pool.map(Load.rate, [flood, good])
    what = f"Database reads in {invalid_rate:,.0f} invalid and {valid_rate:,.0f} valid checks a second"
    figure(what, [server.lookups() - before], "", Under(100))


def invalid_forms(server: Doorward) -> list[str]:
    """Headers that must be refused. Random digits go in the braces."""
    ended = server.token()
    server.post(f"{API}/auth/logout", ended)
    server.command_line("user", "add", "bob", "--password-stdin")
    disabled = server.token("bob")
    _, key = server.new_key(disabled)
    server.command_line("user", "disable", "bob")
    time.sleep(1)
    key_secret = key.split("_")[2]
    unsigned = ended.rsplit(".", 1)[0]
    return [
        "Cookie: doorward_session={}",
        "X-API-Key: fk_0000_{}",
        f"X-API-Key: fk_{{:.4}}_{key_secret}",
        f"Authorization: {unsigned}.{{:.42}}A",
        f"Authorization: {ended}",
        f"Authorization: {disabled}",
    ]
