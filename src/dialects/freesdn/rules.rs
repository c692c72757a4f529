//! Which of FreeSDN's paths are open, and what the others need.

use std::sync::LazyLock;

use http::Method;

use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{frontend_rules, read_only_socket};
use crate::model::Role;

const SIGN_IN_PAGES: &str = "
    /assets/* /locales/* /login /setup /register /forgot-password /reset-password
    /auth/sso/callback /auth/callback";

const STATIC_FILES: &str =
    "/theme-init.js /sw.js /manifest.webmanifest /icon.svg /icon-maskable.svg /og.png";

/// Each of these loads the same empty shell. Its cookies have the path `/api/v1/`, so a page load
/// shows no session.
const PAGES: &str = "
    /access/* /access-points/* /agents/* /ai/* /alert-rules/* /alerts/* /analytics/* /automation/*
    /backups/* /bulk-operations /cameras/* /change-password /collector/* /controllers/*
    /credentials /dashboard /devices/* /discovery/* /drivers /fabric /firewall/* /firmware/*
    /gateway/* /groups/* /health/* /hypervisor/* /incidents/* /integrations /lifecycle /logs/*
    /marketplace/* /network/* /notification-providers/* /organizations/* /plugins /poe/*
    /reconciliation /roles/* /security/* /settings/* /sites/* /sla/* /storage /switches/*
    /templates /topology/* /unauthorized /users /vlans/* /voip/* /vpn/* /webhooks /wifi/*";

const PERMISSIONS: &str = include_str!("permissions.txt");

/// An app whose dialect was not named may be any app, so it has only these folders of
/// [`PERMISSIONS`].
const IMPLIED_FOLDERS: &str = "
    switches devices sites controllers network networks firewall hypervisor firmware alerts agents
    events analytics config vpn audit settings cameras gateway voip access storage backup backups";

/// Below `/api/v1/`. Any request to these can show a credential.
const SHOW_CREDENTIALS: &str = "
    auth/* api-keys/* oauth2/* setup/* credentials/* access_control/access/credentials/*
    voip/provisioning/* backups/export backups/{*}/download data/exports/*
    gateway-system/{*}/backups/{*}/download gateway-opnsense-system/{*}/config-download
    gateway-mikrotik-system/{*}/backup/download/*";

/// Below `/api/v1/`. A write to these makes a credential, or brings in users who have theirs.
const MAKE_CREDENTIALS: &str = "
    agents agents/register cameras/{*}/stream-token plugins/{*}/public-auth/* webhooks
    integrations backups/import backups/restore data/imports/* vpn/wireguard/provision-agent
    vpn/tunnels/{*}/generate-keys";

const READS: [Method; 2] = [Method::GET, Method::OPTIONS];
const WRITES: [Method; 4] = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE];

pub(super) fn of(app: &AppConfig) -> Vec<Rule> {
    let permissions = PERMISSIONS
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(permission);
    if app.dialect_is_implied {
        return permissions.filter(is_in_implied_folder).collect();
    }
    let mut rules = frontend_rules(SIGN_IN_PAGES);
    let shell = STATIC_FILES
        .split_whitespace()
        .chain(PAGES.split_whitespace());
    rules.extend(shell.map(|path| Rule::new(path, &[Method::GET], Allow::Anyone)));

    rules.push(read_only_socket(app, "/api/v1/ws"));

    // A backend without a super_admin asks nobody here who they are.
    let wizard = api_rule("setup/*", &WRITES);
    rules.push(Rule {
        min_role: Some(Role::SuperAdmin),
        ..wizard
    });

    let backend_checks_roles = app.backend.is_some();
    rules.extend(permissions.map(|rule| Rule {
        only_limits_keys: backend_checks_roles,
        ..rule
    }));
    if !backend_checks_roles {
        rules.push(Rule::new("/api/*", &READS, Allow::SignedIn));
        let other_writes = Rule::new("/api/*", &[], Allow::SignedIn);
        rules.push(Rule {
            min_role: Some(Role::Operator),
            ..other_writes
        });
    }
    rules
}

pub(super) fn handles_credentials(method: &Method, path: &str) -> bool {
    static ROUTES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
        let shown = SHOW_CREDENTIALS
            .split_whitespace()
            .map(|path| api_rule(path, &[]));
        let made = MAKE_CREDENTIALS
            .split_whitespace()
            .map(|path| api_rule(path, &WRITES));
        shown.chain(made).collect()
    });
    ROUTES.iter().any(|route| route.covers(method, path))
}

fn api_rule(path: &str, methods: &[Method]) -> Rule {
    Rule::new(&format!("/api/v1/{path}"), methods, Allow::SignedIn)
}

/// One line of [`PERMISSIONS`].
fn permission(line: &str) -> Rule {
    let words: Vec<&str> = line.split_whitespace().collect();
    let [methods, path, needed] = words[..] else {
        panic!("the table is a constant of three columns")
    };
    let methods = match methods {
        "read" => READS.to_vec(),
        "write" => WRITES.to_vec(),
        method => vec![method.parse().expect("the table names methods")],
    };
    let rule = api_rule(path, &methods);
    Rule {
        permission: (needed != "-").then(|| needed.to_owned()),
        ..rule
    }
}

fn is_in_implied_folder(rule: &Rule) -> bool {
    let folder = rule.path.split('/').nth(3);
    IMPLIED_FOLDERS
        .split_whitespace()
        .any(|implied| folder == Some(implied))
}
