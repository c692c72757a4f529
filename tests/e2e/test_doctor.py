"""`doorward doctor` and `doorward health`, against real servers. Every name here is a loopback name."""

import json
import re
import socket
import sqlite3
import tarfile
import time
from email.utils import formatdate

import pytest
from harness import BINARY, ROOT, Echo, Process, command, eventually, free_port, http, serve_in_thread


class Report:
    def __init__(self, done):
        self.findings, self.text = json.loads(done.stdout), done.stdout + done.stderr
        levels = {finding["level"] for finding in self.findings}
        assert done.returncode == ("problem" in levels), self.text
        assert all(bool(finding["advice"]) == (finding["level"] != "ok") for finding in self.findings)

    def has(self, level, subject, words=""):
        """Asserts it, so that a failure shows the whole report."""
        alike = [it for it in self.findings if (it["level"], it["subject"]) == (level, subject)]
        assert any(re.search(words, f"{it['message']} {it['advice']}") for it in alike), self.text

    @property
    def faults(self):
        return sorted((it["level"], it["subject"]) for it in self.findings if it["level"] != "ok")


def doctor(folder, config, *flags, env=None):
    (folder / "doctor.toml").write_text(config)
    listen = [] if "--listen" in flags else ["--listen", f"127.0.0.1:{free_port()}"]
    arguments = ["--json", "--config", "doctor.toml", *listen, *flags]
    return Report(command(folder, "doctor", *arguments, env=env, check=False))


def beside(server, *arguments, **options):
    return server.run(*arguments, "--listen", f"127.0.0.1:{server.port}", check=False, **options)


def examine(server, **options):
    return Report(beside(server, "doctor", "--json", **options))


def app(name, upstream):
    return f"[[app]]\nname = '{name}'\nhost = '{name}.localhost'\nupstream = '{upstream}'\n"


@pytest.fixture
def stand_in():
    servers = []
    yield lambda handler: servers.append(serve_in_thread(handler)) or servers[-1]
    for server in servers:
        server.shutdown()


def test_before_the_first_start_it_creates_nothing(tmp_path, echo):
    done = command(tmp_path, "doctor", "--upstream", echo, "--listen", f"127.0.0.1:{free_port()}")
    assert re.search(r"warning  admin: There is no admin yet.\n +To do: Open the link", done.stdout)
    assert "is not running" in done.stdout and done.stdout.endswith("Found 0 problems and 2 warnings.\n")
    assert list(tmp_path.iterdir()) == []


def test_a_sound_install_has_no_fault_running_or_stopped(serve, echo):
    port = free_port()
    server = serve(config=f"public_url = 'http://auth.localhost:{port}'\n" + app("wiki", echo), port=port).add("alice")
    server.run("app", "add", "photos", "--host", "*.photos.localhost", "--upstream", echo)
    report = examine(server)
    assert report.faults == [], report.text
    report.has("ok", "upstream", "photos")
    report.has("ok", "dns", "wiki.localhost leads to 127.0.0.1")
    report.has("ok", "address", f"doorward-doctor.photos.localhost:{port} leads to Doorward")
    report.has("ok", "clock", "agrees with that of the app")
    assert beside(server, "health").stdout == "ok\n"

    server.stop()
    database = server.folder / "doorward-data/doorward.db"
    before = database.read_bytes()
    assert examine(server).faults == [("warning", "listener")]
    assert database.read_bytes() == before
    stopped = beside(server, "health")
    assert stopped.returncode == 1 and "no connection" in stopped.stderr


def test_each_fault_of_an_upstream_is_named(tmp_path, echo, stand_in, serve, tls):
    class Picky(Echo):
        def do_GET(self):
            self.send_error(400) if "localhost" in self.headers["host"] else self.answer()

    class Failing(Echo):
        def do_GET(self):
            self.send_error(500)

        def date_time_string(self, timestamp=None):
            return formatdate(time.time() + 3600, usegmt=True)

    class Garbling(Echo):
        def handle(self):
            self.wfile.write(b"SSH-2.0-other\r\n")

    secure = serve(config=f"[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'", ca=tls.ca)
    metrics = f"127.0.0.1:{free_port()}"
    upstreams = {
        "down": f"http://127.0.0.1:{free_port()}",
        "picky": stand_in(Picky).url,
        "failing": stand_in(Failing).url,
        "garbling": stand_in(Garbling).url,
        "plain": echo.replace("http:", "https:"),
        "untrusted": secure.url,
        "looping": f"http://{metrics}",
    }
    report = doctor(tmp_path, f"metrics_listen = '{metrics}'\n" + "".join(app(*it) for it in upstreams.items()))
    report.has("problem", "upstream", '"down".*Nothing listens')
    report.has("problem", "upstream", '"picky".*Set preserve_host = false')
    report.has("warning", "upstream", '"failing".*500')
    report.has("warning", "clock", r'is 3\d\d\d seconds behind that of the app "failing"')
    report.has("problem", "upstream", '"garbling".*No HTTP answer')
    report.has("problem", "upstream", '"plain".*does not speak TLS')
    report.has("problem", "upstream", '"untrusted".*set upstream_ca')
    report.has("problem", "upstream", '"looping".*in a loop')


def test_a_port_that_another_program_holds(tmp_path, echo):
    taken = echo.removeprefix("http://")
    doctor(tmp_path, "", "--listen", taken).has("problem", "listener", "does not answer as Doorward")
    health = command(tmp_path, "health", "--listen", taken, check=False)
    assert health.returncode == 1 and "another program" in health.stderr


def test_a_redirect_is_not_followed(serve, stand_in):
    with socket.create_server(("127.0.0.1", 0)) as elsewhere:

        class Redirecting(Echo):
            def do_GET(self):
                self.send_response(302)
                self.send_header("location", f"http://127.0.0.1:{elsewhere.getsockname()[1]}/")
                self.send_header("content-length", "0")
                self.end_headers()

        url = stand_in(Redirecting).url
        report = examine(serve(config=f"public_url = '{url}'\n" + app("wiki", url)))
        report.has("problem", "address", "does not lead to Doorward.*302")
        elsewhere.setblocking(False)
        with pytest.raises(BlockingIOError):
            elsewhere.accept()


@pytest.mark.parametrize("trusted", ["[]", "['127.0.0.1']"])
def test_a_proxy_in_front(serve, own, echo, tmp_path, trusted):
    port, front, hostless, silent = (free_port() for _ in range(4))
    apps = app("wiki", echo).replace(".localhost", f".localhost:{hostless}")
    apps += app("photos", echo).replace(".localhost", f".localhost:{silent}")
    server = serve(config=f"public_url = 'http://localhost:{front}'\ntrusted_proxies = {trusted}\n{apps}", port=port)
    host, client = "proxy_set_header Host $http_host;", "proxy_set_header X-Forwarded-For $remote_addr;"
    sites = "".join(
        f"server {{ listen 127.0.0.1:{listener}; location / {{ proxy_pass {server.url}; {headers} }} }}\n"
        for listener, headers in {hostless: client, silent: host, front: host + client}.items()
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {temporary} {sites} }}"
    )
    own(Process(["nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"], front, tmp_path))

    report = examine(server)
    if trusted == "[]":
        report.has("problem", "proxy", f'localhost:{front} is behind.*Add "127.0.0.1" to trusted_proxies')
        return
    report.has("ok", "proxy", f"localhost:{front} is trusted")
    report.has("warning", "address", "wiki.localhost.*421")
    report.has("warning", "proxy", "photos.localhost.*names no client")
    seen = http().get(f"http://127.0.0.1:{front}/_doorward/connection", headers={"host": f"localhost:{front}"})
    assert seen.json() == {"via": "trusted_proxy", "tls": False, "origin": f"http://localhost:{front}"}


def test_certificates_from_files(serve, echo, tls, tmp_path):
    port = free_port()
    files = f"[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'\n"
    server = serve(config=f"public_url = 'https://localhost:{port}'\n{files}{app('wiki', echo)}", port=port, ca=tls.ca)
    assert beside(server, "health").returncode == 0
    report = examine(server)
    report.has("warning", "certificate", "^localhost: file, valid until.*Replace the files")
    report.has("problem", "certificate", "^wiki.localhost.*does not list this name")
    report.has("warning", "certificate", "no authority that this machine trusts")
    report.has("ok", "address", f"https://localhost:{port} leads to Doorward")
    trusting = examine(server, env={"SSL_CERT_FILE": str(tls.ca)})
    assert "no authority" not in trusting.text
    trusting.has("warning", "certificate", "may refuse https://wiki.localhost.*not valid for name")

    doctor(tmp_path, files).has("warning", "certificate", "^tls.certificate: file, valid until")
    wrong_key = files.replace(str(tls.certificate), str(tls.ca))
    doctor(tmp_path, wrong_key).has("problem", "settings", "the key does not go with the certificate")


def test_a_failing_order_and_the_local_authority(own, tmp_path):
    def start(name, https):
        folder, port, metrics = tmp_path / name, free_port(), free_port()
        folder.mkdir()
        settings = f"public_url = 'https://auth.localhost:{port}'\nmetrics_listen = '127.0.0.1:{metrics}'\n{https}"
        (folder / "doorward.toml").write_text(settings)
        flags = ["--listen", f"127.0.0.1:{port}"]
        own(Process([BINARY, "serve", "--config", "doorward.toml", *flags], port, folder))
        eventually(lambda: command(folder, "health", "--config", "doorward.toml", check=False).returncode == 0)
        return lambda: doctor(folder, settings, *flags)

    local = start("local", "[tls]\nlocal_ca = true")()
    assert local.faults == [("warning", "admin")], local.text
    local.has("ok", "certificate", "local authority")

    ordering = start("acme", f"[acme]\naccept_terms = true\ndirectory = 'http://127.0.0.1:{free_port()}/dir'")
    eventually(lambda: "certificate retry" in ordering().text)
    ordering().has("problem", "certificate", "no certificate yet.*doorward certificate retry")


def test_providers_of_the_file_and_of_the_pages(serve, own, tls, tmp_path):
    port, callback = free_port(), "http://localhost/callback"
    (tmp_path / "people.json").write_text("{}")
    own(
        Process(["node", ROOT / "tests/e2e/node/provider.js", port, tls.certificate, tls.key, callback], port, tmp_path)
    )
    client = {"protocol": "oidc", "oidc_issuer": f"https://localhost:{port}", "oidc_client_id": "client_secret_basic"}
    trusting = client | {"oidc_tls_ca_cert": tls.ca.read_text()}
    declared = {
        "good": trusting | {"oidc_client_secret": "se cret:+"},
        "untrusted": client,
        "directory": {"protocol": "ldap", "ldap_url": f"ldap://127.0.0.1:{free_port()}", "ldap_base_dn": "dc=test"},
    }
    config = ""
    for slug, fields in declared.items():
        config += f"[[sso]]\nslug = '{slug}'\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in fields.items())
    server = serve(config=config).add("alice")
    root = server.api("alice")
    for slug, status in {"stored": "active", "off": "inactive"}.items():
        root("POST /auth/sso/providers", name=slug, slug=slug, status=status, oidc_client_secret="hunter2", **trusting)

    report = examine(server)
    report.has("ok", "provider", '"good"')
    report.has("ok", "clock", 'provider "good"')
    report.has("problem", "provider", '"untrusted".*oidc_tls_ca_cert.*in the config file')
    report.has("problem", "provider", '"directory".*cannot be reached')
    report.has("problem", "provider", '"stored".*oidc_client_secret.*on the admin pages')
    assert len(report.faults) == 3 and "hunter2" not in report.text


def test_mail_postgres_and_redis(serve, tmp_path, mailbox, postgres, redis):
    config = f"database_url = '{postgres}'\nredis_url = '{redis.url}'\n{mailbox.settings}link_base = 'http://localhost'"
    doctor(tmp_path, config).has("ok", "database", "The first start will set up")
    report = examine(serve(config=config).add("alice"))
    assert report.faults == [] and mailbox == [], report.text
    report.has("ok", "mail")
    report.has("ok", "redis")
    report.has("ok", "clock", "the database")

    down = re.sub(r"//(postgres@)?127.0.0.1:\d+", f"//user:hunter2@127.0.0.1:{free_port()}", config)
    report = doctor(tmp_path, down)
    for subject in ("database", "redis", "mail"):
        report.has("problem", subject, "refused")
    assert "hunter2" not in report.text


def test_the_data_folder_its_key_and_a_lost_admin(serve):
    server = serve(config="trusted_proxies = ['0.0.0.0/0']").add("alice")
    server.stop()
    folder = server.folder / "doorward-data"
    with sqlite3.connect(folder / "doorward.db") as database:
        database.execute("UPDATE accounts SET disabled = TRUE")
    database.close()
    (folder / "secret.key").chmod(0o644)
    assert ("warning", "files") not in examine(server).faults
    folder.chmod(0o755)
    report = examine(server)
    report.has("warning", "files", "chmod 600 .*secret.key")
    report.has("problem", "admin", "user add NAME --role super_admin")
    report.has("warning", "proxy", "any client can claim")

    (folder / "secret.key").write_text("x" * 64)
    examine(server).has("problem", "database", "the secret key is wrong")


def test_released_data_is_read_and_not_migrated(tmp_path):
    with tarfile.open(ROOT / "tests/e2e/released/2eeadf0/data.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    path = tmp_path / "doorward-data/doorward.db"
    with sqlite3.connect(path) as database:
        issuer = f"http://127.0.0.1:{free_port()}"
        database.execute("UPDATE providers SET settings = json_set(settings, '$.oidc_issuer', ?)", [issuer])
        database.execute("DELETE FROM providers WHERE protocol = 'ldap'")
    database.close()
    before = path.read_bytes()
    report = doctor(tmp_path, "")
    report.has("warning", "database", "the next start will migrate it")
    report.has("problem", "provider", '"company".*cannot be reached')
    assert path.read_bytes() == before
