//! The headers in which other gates tell an app who is calling. An app may be set up to believe any
//! of them, so no client's may reach it. Headers that apps' own frontends send, such as
//! `X-Auth-Token` and `X-User-Id`, are not here.

use std::borrow::Cow;

/// Each prefix, with the known ends of its names for a proxy that cannot remove a whole family.
const FAMILIES: &[(&str, &str)] = &[
    // Authelia and many apps. Doorward's own seven are of this family too.
    (
        "remote-",
        "username user-id user-name user-email uid sub login mail group roles",
    ),
    (
        "x-remote-",
        "user username user-id user-name user-display-name uid name email group groups role roles",
    ),
    // Grafana, Gitea and their kin
    (
        "x-webauth-",
        "user username login name fullname email group groups role",
    ),
    // oauth2-proxy
    (
        "x-auth-request-",
        "user username preferred-username name email groups access-token",
    ),
    (
        "x-authentik-",
        "username uid name email groups entitlements jwt",
    ),
    (
        "x-pomerium-",
        "claim-user claim-sub claim-name claim-email claim-groups jwt-assertion \
         authenticated-user-email",
    ),
    (
        "x-vouch-",
        "user success token idp-idtoken idp-accesstoken idp-claims-email idp-claims-groups",
    ),
    // Cloudflare Access
    ("cf-access-", "authenticated-user-email jwt-assertion"),
    (
        "tailscale-",
        "user login name tailnet user-login user-name user-profile-pic app-capabilities",
    ),
    ("ngrok-auth-", "user-id user-name user-email"),
    // Google's Identity-Aware Proxy
    ("x-goog-authenticated-user-", "id email"),
    ("x-goog-iap-", "jwt-assertion"),
    // AWS's Application Load Balancer
    ("x-amzn-oidc-", "identity data accesstoken"),
    // Azure's App Service
    ("x-ms-client-principal-", "id name idp"),
    ("x-ms-token-", "aad-id-token aad-access-token"),
    // mod_auth_openidc and mod_auth_mellon
    (
        "oidc-",
        "claim-sub claim-name claim-email claim-groups claim-preferred-username \
         access-token id-token",
    ),
    ("mellon-", "name-id"),
    // caddy-security
    ("x-token-user-", "name email roles"),
    // Kong, and a name that many others use
    ("x-consumer-", "id custom-id username groups"),
    ("x-credential-", "identifier username"),
    (
        "x-authenticated-",
        "user userid username email groups scope",
    ),
    ("x-auth-couchdb-", "username roles"),
    ("x-sandstorm-", "user-id username permissions"),
    // Client certificates
    (
        "ssl-client-",
        "cert verify s-dn s-dn-cn subject-dn issuer-dn",
    ),
    ("x-ssl-client-", "cert verify dn s-dn cn"),
    (
        "x-amzn-mtls-",
        "clientcert clientcert-leaf clientcert-subject",
    ),
    ("cf-client-cert-", "der-base64 sha256"),
];

/// The names that belong to no family.
const NAMES: &[&str] = &[
    "auth-user",
    "client-cert",
    "client-cert-chain",
    "gap-auth",
    "teleport-jwt-assertion",
    "x-anonymous-consumer",
    "x-arr-clientcert",
    "x-auth-email",
    "x-auth-groups",
    "x-auth-name",
    "x-auth-roles",
    "x-auth-subject",
    "x-auth-user",
    "x-auth-userid",
    "x-auth-username",
    "x-client-cert",
    "x-client-dn",
    "x-client-verify",
    "x-email",
    "x-forwarded-access-token",
    "x-forwarded-client-cert",
    "x-forwarded-email",
    "x-forwarded-group",
    "x-forwarded-groups",
    "x-forwarded-login",
    "x-forwarded-name",
    "x-forwarded-preferred-username",
    "x-forwarded-role",
    "x-forwarded-roles",
    "x-forwarded-tls-client-cert",
    "x-forwarded-tls-client-cert-info",
    "x-forwarded-user",
    "x-forwarded-username",
    "x-groups",
    "x-ms-client-principal",
    "x-proxy-roles",
    "x-proxy-user",
    "x-ssl-cert",
    "x-sso-user",
    "x-token-subject",
    "x-user",
    "x-userinfo",
    "ynh-user",
];

/// Whether a name in lower case is an identity header, in any spelling.
pub(crate) fn contains(name: &str) -> bool {
    is_listed(&with_hyphens(name))
}

/// The same for a name that is spelt with hyphens. Every header of every request is tried here, and
/// its first two letters rule out nearly all entries.
pub(super) fn is_listed(name: &str) -> bool {
    let start = name.as_bytes().first_chunk::<2>();
    let starts_alike = |listed: &&str| listed.as_bytes().first_chunk() == start;
    let mut families = prefixes().filter(starts_alike);
    families.any(|prefix| name.starts_with(prefix)) || NAMES.contains(&name)
}

/// CGI, WSGI and PHP read `Remote_User` and `Remote.User` as `Remote-User`.
pub(crate) fn with_hyphens(name: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    if name.bytes().all(is_plain) {
        return name.into();
    }
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
        .into()
}

pub(crate) fn prefixes() -> impl Iterator<Item = &'static str> {
    FAMILIES.iter().map(|(prefix, _)| *prefix)
}

/// The names that belong to no family.
pub(crate) fn single_names() -> impl Iterator<Item = &'static str> {
    NAMES.iter().copied()
}

pub(crate) fn known_family_members() -> impl Iterator<Item = String> {
    FAMILIES
        .iter()
        .flat_map(|(prefix, ends)| ends.split(' ').map(move |end| format!("{prefix}{end}")))
}
