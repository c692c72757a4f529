-- How the person proved who they are, as a JSON list. Sessions from before this column have none.
ALTER TABLE sessions ADD COLUMN methods TEXT;

-- A client's grant is a session. `delegation` says, in JSON, what the client may do with it.
ALTER TABLE sessions ADD COLUMN client_id TEXT;
ALTER TABLE sessions ADD COLUMN delegation TEXT;
CREATE INDEX sessions_by_client ON sessions (client_id) WHERE client_id IS NOT NULL;

-- The clients that are not in the settings file. `secret` is sealed.
CREATE TABLE clients (
    id TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    settings TEXT NOT NULL,
    secret TEXT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    -- Only for a client that registered itself.
    expires_at BIGINT
);
CREATE INDEX clients_by_expiry ON clients (expires_at);

-- The sign-ins whose end a client is still to be told. A row outlives the session and the account.
CREATE TABLE logout_notices (
    client_id TEXT NOT NULL,
    sid TEXT NOT NULL,
    account_id TEXT NOT NULL,
    due_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    PRIMARY KEY (client_id, sid)
);
CREATE INDEX logout_notices_by_time ON logout_notices (due_at);
