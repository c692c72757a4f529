-- Apps, access and sharing as they are managed on the pages.

-- From this time on the account opens nothing.
ALTER TABLE accounts ADD COLUMN expires_at BIGINT;

-- The groups that admins made. Their members are in `accounts.group_names`.
CREATE TABLE account_groups (
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    name TEXT NOT NULL,
    PRIMARY KEY (organization_id, name)
);

-- Who may open an app. `subject` is `everyone`, `account:ID` or `group:ORGANIZATION:NAME`.
CREATE TABLE ticks (
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    account_id TEXT REFERENCES accounts (id) ON DELETE CASCADE,
    level TEXT NOT NULL,
    PRIMARY KEY (app, subject)
);
CREATE INDEX ticks_by_subject ON ticks (subject);
CREATE INDEX ticks_by_account ON ticks (account_id);

-- The apps that are not in the settings file, in the order of `number`. `settings` has the keys of
-- an [[app]] in JSON. `secrets` is its request_headers, sealed.
CREATE TABLE apps (
    name TEXT PRIMARY KEY,
    number BIGINT NOT NULL,
    settings TEXT NOT NULL,
    secrets TEXT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);

-- Links that open an app to someone without an account. One from the command line has no maker.
CREATE TABLE guest_links (
    id TEXT PRIMARY KEY,
    secret_hash TEXT NOT NULL UNIQUE,
    app TEXT NOT NULL,
    host TEXT,
    label TEXT NOT NULL,
    path TEXT NOT NULL,
    may_write BOOLEAN NOT NULL,
    maker_id TEXT REFERENCES accounts (id) ON DELETE CASCADE,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    last_used_at BIGINT
);
CREATE INDEX guest_links_by_app ON guest_links (app);
CREATE INDEX guest_links_by_maker ON guest_links (maker_id);

-- `app` is a name, of a stored app or of one in the settings. `image` is in base64.
CREATE TABLE app_icons (
    app TEXT PRIMARY KEY,
    digest TEXT NOT NULL,
    image TEXT NOT NULL
);
