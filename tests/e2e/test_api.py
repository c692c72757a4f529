"""The native API, with the tools that its users have."""

import json
import re
import subprocess

import jwt
import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from harness import NO_LIMIT, PASSWORD, eventually, free_port, http, sign_in, totp
from playwright.sync_api import expect


def test_the_published_flows_with_curl_oathtool_and_pyjwt(serve, echo):
    secret_key = "k" * 32
    server = serve(
        "--dialect", "freesdn", "--upstream", echo, config=NO_LIMIT, env={"DOORWARD_SECRET_KEY": secret_key}
    ).add("alice")

    def curl(path, *options, token=None, **body):
        options += ("-H", f"Authorization: Bearer {token}") if token else ()
        options += ("-H", "Content-Type: application/json", "-d", json.dumps(body)) if body else ()
        return json.loads(
            subprocess.check_output(["curl", "-s", "--noproxy", "*", f"{server.url}/api/v1{path}", *options])
        )

    pair = curl("/auth/login", login="alice@example.com", password=PASSWORD)
    assert (pair["token_type"], pair["expires_in"]) == ("bearer", 1800)
    me = curl("/auth/me", token=pair["access_token"])
    signing_key = HKDF(hashes.SHA256(), 32, b"doorward", b"jwt\0default").derive(secret_key.encode())
    claims = jwt.decode(
        pair["access_token"],
        signing_key,
        ["HS256"],
        audience="freesdn-api",
        issuer="freesdn",
        options={"require": ["jti"]},
    )
    assert [claims[name] for name in ("sub", "org_id", "role", "tv")] == [
        me["id"],
        me["organization_id"],
        "super_admin",
        0,
    ]
    token = curl("/auth/refresh", refresh_token=pair["refresh_token"])["access_token"]
    assert "access_token" in curl("/auth/token", "-d", f"username=alice%40example.com&password={PASSWORD}")

    key = curl("/api-keys/", token=token, name="ci-monitor", scopes=["device:read", "event:read"], expires_in_days=30)[
        "key"
    ]
    assert curl("/devices/", "-H", f"X-API-Key: {key}")["items"][0]["hostname"] == "switch-1"
    assert curl("/devices/", "-H", f"X-API-Key: {key}", hostname="new")["error"]["code"] == 403

    enrolment = curl("/auth/mfa/setup", "-X", "POST", token=token)
    secret = re.search(r"secret=(\w+)", enrolment["provisioning_uri"])[1]
    assert "message" in curl("/auth/mfa/enable", token=token, code=totp(secret))
    challenge = curl("/auth/login", login="alice@example.com", password=PASSWORD)
    assert challenge["require_mfa"] is True
    token = curl("/auth/login/mfa", mfa_token=challenge["mfa_token"], code=totp(secret, 1))["access_token"]
    assert "message" in curl("/auth/logout-all", "-X", "POST", token=token)
    assert (
        curl("/auth/me", token=token)["error"]["code"]
        == curl("/devices/", "-H", f"X-API-Key: {key}")["error"]["code"]
        == 401
    )


@pytest.mark.parametrize("mailbox", ["plain", "starttls", "tls"], indirect=True)
def test_a_reset_mail_arrives_and_its_link_works(serve, echo, mailbox, page):
    port = free_port()
    config = f"log_level = 'trace'\n{mailbox.settings}link_base = 'http://nas.lan:{port}'"
    server = serve("--upstream", echo, port=port, config=config).add("alice")
    for address in ("nobody@example.com", "Alice@example.com"):
        url = f"{server.url}/_doorward/api/v1/auth/password/reset-request"
        reply = http().post(url, json={"email": address}, headers={"Host": "evil.test"})
        assert reply.status_code == 200 and reply.elapsed.total_seconds() >= 0.5
    [mail] = eventually(lambda: mailbox)
    assert mail["to"] == "alice@example.com"
    link = re.search(r"http://nas\.lan\S+", mail.get_content())[0]

    page.goto(link)
    page.get_by_label("New password").fill("Another-horse-9")
    page.get_by_label("Repeat the password").fill("Another-horse-9")
    page.get_by_role("button", name="Set password").click()
    sign_in(page, "alice", "Another-horse-9")
    expect(page.locator("body")).to_contain_text('"remote-user": "alice"')
    page.goto(link)
    expect(page.get_by_role("heading")).to_have_text("This link no longer works")
    assert link.split("=")[1] not in server.log


def test_no_reply_is_outside_the_openapi_document(serve, tmp_path):
    server = serve(config=f"allow_registration = true\n{NO_LIMIT}lockout = false").add("alice").add("bob")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    run = [
        "schemathesis",
        "run",
        f"{server.url}/_doorward/openapi.json",
        "--seed=1",
        "--max-examples=12",
        f"--checks={checks}",
    ]
    # No invented provider is ever tested, which would dial its invented address.
    run += [
        "--exclude-path=/auth/sso/providers/{id}/test",
        "--phases=fuzzing",
        "--generation-database=none",
        "--suppress-health-check=all",
    ]
    # Routes that can end the caller's session have a run of their own.
    for name, routes in [
        ("alice", "--exclude-path-regex=/auth/(logout|sessions/)|/users/.id.($|/logout|/reset-mfa)"),
        ("bob", "--include-path-regex=/auth/(logout|sessions/)|/users/.id.($|/logout|/reset-mfa)"),
    ]:
        api = server.api(name)
        header = f"Authorization: {api.headers['Authorization']}"
        done = subprocess.run([*run, routes, "-H", header], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-4000:]
        assert name == "bob" or api.send("GET /auth/me").ok
