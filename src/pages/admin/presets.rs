//! What the form of a new provider starts with, for the common ones.

use crate::model::Protocol;

const USUAL: &str = "openid profile email";
const WITH_GROUPS: &str = "openid profile email groups";

pub(super) struct Preset {
    pub slug: &'static str,
    pub name: &'static str,
    pub protocol: Protocol,
    /// What is in capitals is for the admin to replace.
    pub issuer: &'static str,
    pub scopes: &'static str,
}

pub(super) const PRESETS: &[Preset] = &[
    oidc("google", "Google", "https://accounts.google.com", USUAL),
    Preset {
        protocol: Protocol::GitHub,
        ..oidc("github", "GitHub", "", "")
    },
    oidc(
        "entra",
        "Microsoft Entra",
        "https://login.microsoftonline.com/TENANT-ID/v2.0",
        USUAL,
    ),
    oidc("gitlab", "GitLab", "https://gitlab.com", USUAL),
    oidc("authelia", "Authelia", "https://HOST", WITH_GROUPS),
    oidc(
        "authentik",
        "authentik",
        "https://HOST/application/o/APPLICATION/",
        USUAL,
    ),
    oidc("keycloak", "Keycloak", "https://HOST/realms/REALM", USUAL),
    oidc("pocket-id", "Pocket ID", "https://HOST", WITH_GROUPS),
    oidc("zitadel", "Zitadel", "https://HOST", USUAL),
];

const fn oidc(
    slug: &'static str,
    name: &'static str,
    issuer: &'static str,
    scopes: &'static str,
) -> Preset {
    Preset {
        slug,
        name,
        protocol: Protocol::Oidc,
        issuer,
        scopes,
    }
}
