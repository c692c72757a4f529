"""A client that follows the OpenAPI document."""

from harness import PASSWORD, http


def test_a_write_with_the_cookie_needs_just_what_the_document_says(serve):
    server = serve().add("alice")
    api = f"{server.url}/_doorward/api/v1"
    client = http()
    document = client.get(f"{server.url}/_doorward/openapi.json").json()
    assert {"cookie": []} in document["paths"]["/auth/me"]["get"]["security"]
    assert {"cookie": [], "csrf": []} in document["paths"]["/auth/logout"]["post"]["security"]
    header = document["components"]["securitySchemes"]["csrf"]["name"]
    client.post(f"{api}/auth/login", json={"login": "alice", "password": PASSWORD})
    assert client.post(f"{api}/auth/logout").status_code == 403
    assert client.post(f"{api}/auth/logout", headers={header: client.cookies["freesdn_csrf"]}).ok
