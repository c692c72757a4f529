//! The certificates that the listeners serve: from files, by ACME, or from the local authority.
