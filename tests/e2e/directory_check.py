"""What the tests of suspension share. The server must log at the level `debug`."""

from harness import eventually, http


class Holder:
    """Someone who has signed in, and holds a session and a key."""

    def __init__(self, server, reply):
        signed_in = reply.json()
        self.server, self.route = server, f"/users/{signed_in['user']['id']}"
        self.session = server.api()
        self.session.headers["Authorization"] = f"Bearer {signed_in['access_token']}"
        self.key = self.session("POST /api-keys/", name="script")["key"]

    def gets_in(self):
        by_key = http().get(self.server.url, headers={"Authorization": f"Bearer {self.key}"}, allow_redirects=False)
        return [self.session.send("GET /auth/me").ok, by_key.status_code == 200]


def check(server, **changes):
    """Edits the provider, which brings on a check, and waits for the end of one that began after the edit."""
    server.root(f"PATCH {server.provider}", description="Edited", **changes)
    before = len(server.log)
    eventually(lambda: "checked the directories" in server.log[before:].partition("checking the directories")[2])
