"""The built-in proxy with its check, beside nginx and Caddy as plain proxies."""

import os
from contextlib import closing
from functools import partial

from load import Load, get
from options import EARLIER
from peers import NGINX_PROXY, caddy, nginx
from rounds import Measure, interleave
from servers import LOAD_CORE, Certificate, Doorward, Server, new_folder
from table import AtMost, TimesFaster, compare

MEBIBYTE = 1 << 20
# By default, nginx moves a download through 4 KiB buffers and a temporary file.
NGINX_DOWNLOADS = f"{NGINX_PROXY} proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;"


def small_answers() -> None:
    backend = nginx("return 200 hello;", core=LOAD_CORE).port
    measures = small_answer_measures(backend, None)
    if EARLIER:
        earlier = in_front_of(backend, EARLIER)
        measures["earlier"] = small_answer_measure(earlier, earlier.cookie())
    cost = interleave(measures)
    what = "Proxy, with the check"
    compare(what, cost["ours"], "nginx", cost["nginx"], "µs", AtMost(1.3))
    compare(what, cost["ours"], "Caddy", cost["Caddy"], "µs", TimesFaster(2.5))
    if EARLIER:
        compare(what, cost["ours"], "the earlier binary", cost["earlier"], "µs", AtMost(1.1))


def small_answers_over_tls() -> None:
    backend = nginx("return 200 hello;", core=LOAD_CORE).port
    cost = interleave(small_answer_measures(backend, Certificate()))
    for peer in ("nginx", "Caddy"):
        compare("Proxy, small answers over TLS", cost["ours"], peer, cost[peer], "µs")


def downloads() -> None:
    folder = new_folder()
    content = os.urandom(128 * MEBIBYTE)
    (folder / "large").write_bytes(content)
    (folder / "index.html").write_text("ready")
    backend = nginx(f"root {folder}; sendfile on;", core=LOAD_CORE).port
    buffer = bytearray(len(content))
    for what, certificate in {"Large download": None, "Large download over TLS": Certificate()}.items():
        server = in_front_of(backend, certificate=certificate)
        cookie = server.cookie()
        proxies = {
            "nginx": nginx(NGINX_DOWNLOADS, backend, certificate=certificate),
            "ours": server,
            "Caddy": caddy(backend, certificate),
        }
        measures = {name: partial(download, proxy, cookie, content, buffer) for name, proxy in proxies.items()}
        cost = interleave(measures, rounds=11)
        for peer in ("nginx", "Caddy"):
            compare(what, cost["ours"], peer, cost[peer], "µs a MiB")


def in_front_of(backend: int, binary: str = "", certificate: Certificate | None = None) -> Doorward:
    return Doorward(f"upstream = 'http://127.0.0.1:{backend}'", binary, certificate)


def small_answer_measures(backend: int, certificate: Certificate | None) -> dict[str, Measure]:
    server = in_front_of(backend, certificate=certificate)
    cookie = server.cookie()
    proxies = {
        "Caddy": caddy(backend, certificate),
        "nginx": nginx(NGINX_PROXY, backend, certificate=certificate),
        "ours": server,
    }
    return {name: small_answer_measure(proxy, cookie) for name, proxy in proxies.items()}


def small_answer_measure(proxy: Server, cookie: str) -> Measure:
    return Load(proxy, [get("/api/items?page=2", f"Cookie: {cookie}")], "hello").cost


def download(proxy: Server, cookie: str, content: bytes, buffer: bytearray) -> float:
    """The proxy's CPU microseconds a MiB. The bytes are compared afterwards, so that the reader keeps up."""
    before = proxy.cpu_seconds()
    with closing(proxy.connect()) as connection:
        connection.request("GET", "/large", headers={"Cookie": cookie})
        reply = connection.getresponse()
        assert reply.status == 200 and reply.length == len(content), (reply.status, reply.length)
        received = reply.readinto(buffer)
    spent = proxy.cpu_seconds() - before
    assert received == len(content) and buffer == content, "the download differs from the file"
    return spent * 1e6 * MEBIBYTE / len(content)
