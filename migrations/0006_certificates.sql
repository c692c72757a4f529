-- The certificates that Doorward gets or makes by itself.

-- A row for each name that is ordered by ACME. `chain` is in PEM, and came from the directory
-- `issued_by`. `tried_with` stands for the settings of the last attempt, and `held_until` is the
-- end of the authority's `Retry-After`.
CREATE TABLE certificates (
    name TEXT PRIMARY KEY,
    chain TEXT,
    issued_by TEXT NOT NULL,
    renew_at BIGINT NOT NULL,
    ask_at BIGINT NOT NULL,
    retry_at BIGINT NOT NULL,
    held_until BIGINT NOT NULL,
    tried_with TEXT NOT NULL,
    failures BIGINT NOT NULL,
    last_error TEXT,
    leased_until BIGINT NOT NULL
);

-- The keys of certificates, of ACME accounts and of the local authority.
CREATE TABLE certificate_secrets (
    name TEXT PRIMARY KEY,
    sealed TEXT NOT NULL
);
