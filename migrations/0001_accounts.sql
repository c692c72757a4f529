-- One text serves SQLite and PostgreSQL. Ids are UUIDs as text, times are Unix milliseconds,
-- lists are JSON. AUTO_ID becomes each engine's self-numbering primary key.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- Every write transaction locks this row first, so writes have one order on both engines.
CREATE TABLE change_counter (
    last BIGINT NOT NULL
);
INSERT INTO change_counter (last) VALUES (0);

-- A row without an account means that anything may have changed.
CREATE TABLE changes (
    number BIGINT PRIMARY KEY,
    account_id TEXT
);

CREATE TABLE organizations (
    id TEXT PRIMARY KEY,
    slug TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    description TEXT,
    contact_email TEXT,
    contact_phone TEXT,
    settings TEXT NOT NULL,
    active BOOLEAN NOT NULL,
    deleted BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);

CREATE TABLE accounts (
    id TEXT PRIMARY KEY,
    username TEXT NOT NULL,
    username_key TEXT NOT NULL UNIQUE,
    email TEXT,
    email_key TEXT UNIQUE,
    email_verified BOOLEAN NOT NULL,
    full_name TEXT,
    full_name_key TEXT,
    language TEXT NOT NULL,
    role TEXT NOT NULL,
    organization_id TEXT REFERENCES organizations (id),
    group_names TEXT NOT NULL,
    confined_to TEXT,
    disabled BOOLEAN NOT NULL,
    shared BOOLEAN NOT NULL,
    password_hash TEXT,
    totp_secret TEXT,
    totp_step BIGINT NOT NULL,
    backup_codes TEXT,
    has_passkey BOOLEAN NOT NULL,
    token_version BIGINT NOT NULL,
    last_sign_in BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);
CREATE INDEX accounts_by_age ON accounts (created_at, id);
CREATE INDEX accounts_by_organization ON accounts (organization_id, created_at, id);
CREATE INDEX accounts_by_role ON accounts (role);
CREATE INDEX accounts_by_app ON accounts (confined_to);

-- Upstreams may still attach rights to these, so nobody may pick one for themselves.
CREATE TABLE former_names (
    name_key TEXT PRIMARY KEY
);

CREATE TABLE sessions (
    id TEXT PRIMARY KEY,
    account_id TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    app TEXT NOT NULL,
    kind TEXT NOT NULL,
    secret_hash TEXT NOT NULL UNIQUE,
    two_factor BOOLEAN NOT NULL,
    address TEXT,
    user_agent TEXT,
    created_at BIGINT NOT NULL,
    last_seen_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked BOOLEAN NOT NULL,
    parent_id TEXT,
    generation BIGINT NOT NULL,
    rotations TEXT NOT NULL
);
CREATE INDEX sessions_by_account ON sessions (account_id);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE api_keys (
    id TEXT PRIMARY KEY,
    account_id TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    app TEXT,
    name TEXT NOT NULL,
    description TEXT,
    prefix TEXT NOT NULL,
    secret_hash TEXT NOT NULL UNIQUE,
    scopes TEXT NOT NULL,
    two_factor BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    last_used_at BIGINT,
    expires_at BIGINT,
    revoked BOOLEAN NOT NULL
);
CREATE INDEX api_keys_by_account ON api_keys (account_id);

CREATE TABLE passkeys (
    id TEXT PRIMARY KEY,
    account_id TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    credential_id TEXT NOT NULL UNIQUE,
    host TEXT NOT NULL,
    name TEXT NOT NULL,
    data TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    last_used_at BIGINT
);
CREATE INDEX passkeys_by_account ON passkeys (account_id);

-- A deleted provider keeps its row, with an altered slug and without its secrets.
CREATE TABLE providers (
    id TEXT PRIMARY KEY,
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    slug TEXT NOT NULL UNIQUE,
    protocol TEXT NOT NULL,
    settings TEXT NOT NULL,
    secrets TEXT NOT NULL,
    limited_author TEXT,
    declared BOOLEAN NOT NULL,
    deleted BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);

-- Who an account is at a provider.
CREATE TABLE links (
    provider_id TEXT NOT NULL REFERENCES providers (id),
    subject TEXT NOT NULL,
    account_id TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    label TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (provider_id, subject),
    UNIQUE (account_id, provider_id)
);

-- Secrets that work once.
CREATE TABLE tickets (
    secret_hash TEXT PRIMARY KEY,
    purpose TEXT NOT NULL,
    account_id TEXT REFERENCES accounts (id) ON DELETE CASCADE,
    data TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX tickets_by_account ON tickets (account_id);

-- Failed sign-ins of an account, of one of its known browsers, or of a name that no account has.
CREATE TABLE failures (
    subject TEXT PRIMARY KEY,
    account_id TEXT REFERENCES accounts (id) ON DELETE CASCADE,
    in_a_row BIGINT NOT NULL,
    recent TEXT NOT NULL,
    last_at BIGINT NOT NULL
);
CREATE INDEX failures_by_account ON failures (account_id);
CREATE INDEX failures_by_age ON failures (last_at);

CREATE TABLE audit (
    id AUTO_ID,
    at BIGINT NOT NULL,
    action TEXT NOT NULL,
    actor TEXT,
    account_id TEXT,
    username TEXT,
    organization_id TEXT,
    app TEXT,
    address TEXT,
    detail TEXT
);
CREATE INDEX audit_by_time ON audit (at);
CREATE INDEX audit_by_account ON audit (account_id, id);
CREATE INDEX audit_by_organization ON audit (organization_id, id);
