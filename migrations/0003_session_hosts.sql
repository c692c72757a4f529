-- The one host name at which a session holds, if its app has a wildcard host.
ALTER TABLE sessions ADD COLUMN host TEXT;
