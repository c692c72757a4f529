-- The rows in other products' stores that Doorward imported, made or was told to link. It changes no other row.
-- A link outlives its account, so that the row can be deactivated and no namesake inherits it.
CREATE TABLE backend_links (
    store TEXT NOT NULL,
    account_id TEXT NOT NULL,
    row_id TEXT NOT NULL,
    row_name TEXT NOT NULL,
    -- The account as the row last heard of it, in JSON. Only what differs from this is written.
    written TEXT NOT NULL,
    account_version BIGINT NOT NULL,
    account_updated_at BIGINT NOT NULL,
    PRIMARY KEY (store, account_id),
    UNIQUE (store, row_id)
);
