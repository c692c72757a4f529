"""Starts the programs that Doorward is compared with."""

import subprocess
import sys
from pathlib import Path

from servers import PASSWORD, SERVER_CORE, Certificate, Server, free_port, new_folder

NGINX_PROXY = 'proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection "";'


def nginx(location: str, upstream: int = 1, core: int = SERVER_CORE, certificate: Certificate | None = None) -> Server:
    """One process that keeps no log and closes no connection. `location` handles every path."""
    port = free_port()
    folder = new_folder()
    paths = " ".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    listen = f"listen 127.0.0.1:{port};"
    if certificate:
        listen = f"""listen 127.0.0.1:{port} ssl;
            ssl_protocols TLSv1.3;
            ssl_certificate {certificate.chain};
            ssl_certificate_key {certificate.key};"""
    config = folder / "nginx.conf"
    config.write_text(f"""
        daemon off;
        master_process off;
        pid {folder}/pid;
        events {{ worker_connections 8192; }}
        http {{
            {paths}
            access_log off;
            keepalive_requests 1000000000;
            upstream app {{ server 127.0.0.1:{upstream}; keepalive 128; keepalive_requests 1000000000; }}
            server {{ {listen} location / {{ {location} }} }}
        }}""")
    return Server(["nginx", "-e", "stderr", "-c", str(config)], port, folder, core=core, certificate=certificate)


def caddy(upstream: int, certificate: Certificate | None = None) -> Server:
    """A plain proxy."""
    port = free_port()
    folder = new_folder()
    scheme = "https" if certificate else "http"
    tls = f"tls {certificate.chain} {certificate.key}" if certificate else ""
    (folder / "Caddyfile").write_text(f"""{{
            admin off
            auto_https off
            ocsp_stapling off
            servers {{
                protocols h1
            }}
        }}
        {scheme}://:{port} {{
            bind 127.0.0.1
            {tls}
            reverse_proxy 127.0.0.1:{upstream} {{
                transport http {{
                    keepalive_idle_conns_per_host 128
                }}
            }}
        }}""")
    return Server([_native("caddy"), "run"], port, folder, certificate=certificate)


def pocketbase() -> Server:
    port = free_port()
    folder = new_folder()
    program = _native("pocketbase")
    # Without a superuser, a start opens the installer in a browser.
    add_superuser = [program, "superuser", "upsert", "a@example.com", PASSWORD, "--dir", "data"]
    subprocess.run(add_superuser, cwd=folder, check=True, capture_output=True)
    server = Server([program, "serve", "--http", f"127.0.0.1:{port}", "--dir", "data"], port, folder, "/api/health")
    # As for Doorward, the first start does not count.
    server.restart()
    return server


def _native(name: str) -> str:
    """The program itself, where a wheel puts a Python wrapper in front of it."""
    for path in filter(Path.is_file, Path(sys.prefix).rglob(name)):
        with path.open("rb") as file:
            if file.read(4) == b"\x7fELF":
                return str(path)
    raise FileNotFoundError(f"{name} is not installed under {sys.prefix}")
