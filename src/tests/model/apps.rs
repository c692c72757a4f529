//! The apps of the server under test, and the settings that declare them.

use crate::tests::prelude::*;

/// Each app's host is its name under `.localhost`, where passkeys need no TLS.
pub const SIGN_IN_HOST: &str = "auth";
pub const PUBLIC_URL: &str = "http://auth.localhost";
pub const FREESDN: &str = "freesdn";
pub const DUMB: &str = "dumb";
pub const DOTNIFY: &str = "dotnify";
pub const CODEX_LB: &str = "codex-lb";
pub const MESHDASH: &str = "meshdash";
/// The app without a dialect.
pub const PLAIN: &str = "plain";
/// The app that an admin adds and removes.
pub const STORED: &str = "stored";
pub const CLIENT: &str = "notes";
pub const CLIENT_SECRET: &str = "notes0123456789abcdefghijklmnopqrstuvwxyz";
pub const REDIRECT_URI: &str = "http://127.0.0.1:4000/callback";
pub const APPS: [&str; 6] = [FREESDN, DUMB, DOTNIFY, CODEX_LB, MESHDASH, PLAIN];

/// `restricted_app` is closed to viewers.
pub fn settings(restricted_app: Option<&str>) -> String {
    let mut settings = format!("public_url = '{PUBLIC_URL}'\n{NO_LIMIT}\n");
    settings += &format!(
        "[[client]]\nid = '{CLIENT}'\nsecret = '{CLIENT_SECRET}'\n\
         redirect_uris = ['{REDIRECT_URI}']\n"
    );
    for app in APPS {
        settings +=
            &format!("[[app]]\nname = '{app}'\nhost = '{app}.localhost'\nupstream = 'UPSTREAM'\n");
        if app == PLAIN {
            settings += "oauth = true\n";
        } else {
            settings += &format!("dialect = '{app}'\n");
        }
        if restricted_app == Some(app) {
            settings += "rule = [{ path = '/*', min_role = 'operator' }]\n";
        }
    }
    settings
}
