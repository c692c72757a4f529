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

-- What a client must be told when its grant ends. A row outlives the session and the account.
CREATE TABLE logout_notices (
    session_id TEXT PRIMARY KEY,
    account_id TEXT NOT NULL,
    client_id TEXT NOT NULL,
    sid TEXT NOT NULL,
    -- NULL while the grant lives.
    due_at BIGINT,
    attempts BIGINT NOT NULL
);
CREATE INDEX logout_notices_by_account ON logout_notices (account_id);
CREATE INDEX logout_notices_by_time ON logout_notices (due_at);
