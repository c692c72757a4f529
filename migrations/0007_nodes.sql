
-- A search of the accounts reads their names from these indexes. PostgreSQL keeps the narrow ones,
-- since it limits the size of an index entry. Only SQLite runs the lines that are marked for it.
-- sqlite: DROP INDEX accounts_by_age;
-- sqlite: CREATE INDEX accounts_by_age ON accounts (created_at, id,
-- sqlite:   username_key || char(10) || ifnull(email_key, '') || char(10) || ifnull(full_name_key, ''));
-- sqlite: DROP INDEX accounts_by_organization;
-- sqlite: CREATE INDEX accounts_by_organization ON accounts (organization_id, created_at, id,
-- sqlite:   username_key || char(10) || ifnull(email_key, '') || char(10) || ifnull(full_name_key, ''));

-- The number of the last change for which its writer waits.
ALTER TABLE change_counter ADD COLUMN awaited BIGINT NOT NULL DEFAULT 0;

-- Each process that trusts its cache, and the last awaited change that it has applied.
CREATE TABLE nodes (
    id TEXT PRIMARY KEY,
    seen BIGINT NOT NULL,
    place TEXT
);
