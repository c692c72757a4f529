"""What many rules add to a check, and to `doorward check`."""

import time
from functools import partial

from load import Load, check
from rounds import Measure, interleave
from servers import ONE_APP, Doorward
from table import AtMost, compare

SHAPES = ["/api/projects/{:05}/*", "/api/reports/{:05}/summary", "/api/teams/{{*}}/boards/{:05}/*"]
PATHS = {"the last one matches": "/api/projects/00000/items", "none matches": "/api/projects/99999/items"}


def run() -> None:
    requests()
    command()


def requests() -> None:
    servers = {count: with_rules(count) for count in (50, 5_000)}
    cookies = {count: server.cookie() for count, server in servers.items()}
    for server in servers.values():
        assert_paths_match_as_named(server)
    measures: dict[str, Measure] = {}
    for case, path in PATHS.items():
        for count, server in servers.items():
            measures[f"{count} {case}"] = Load(server, [check(f"Cookie: {cookies[count]}", path=path)], "alice").cost
    cost = interleave(measures)
    for case in PATHS:
        compare(f"Check, 5,000 rules, {case}", cost[f"5000 {case}"], "50 rules", cost[f"50 {case}"], "µs", AtMost(1.3))


def command() -> None:
    took = interleave({str(count): partial(review, with_rules(count)) for count in (1_000, 10_000)}, rounds=5)
    compare("`doorward check`, 10,000 rules", took["10000"], "1,000 rules", took["1000"], "ms", AtMost(10))


def with_rules(count: int) -> Doorward:
    """Prefixes, exact paths and patterns that admit alice alone. They count down, so the last is the same."""
    paths = (SHAPES[number % len(SHAPES)].format(number) for number in reversed(range(count)))
    return Doorward(ONE_APP + "".join(f"[[app.rule]]\npath = '{path}'\nusers = ['alice']\n" for path in paths))


def assert_paths_match_as_named(server: Doorward) -> None:
    """Alice passes either way, so only another account can tell."""
    server.command_line("user", "add", "bob", "--password-stdin")
    bob = {"Cookie": server.cookie("bob")}
    statuses = [server.verify(f"http://app.test{path}", bob).status for path in PATHS.values()]
    assert statuses == [403, 200], statuses


def review(server: Doorward) -> float:
    began = time.perf_counter()
    server.command_line("check")
    return (time.perf_counter() - began) * 1000
