//! Guest links, which open one app to someone without an account.

use uuid::Uuid;

use crate::model::{Access, Timestamp, app_scope};

/// How a guest's name and id begin. No username may begin like this.
pub(crate) const GUEST_PREFIX: &str = "guest:";
/// What apps are told in place of a role. No account can have it.
pub(crate) const GUEST_ROLE: &str = "guest";
pub(crate) const GUEST_DISPLAY_NAME: &str = "Guest";

#[derive(Clone, Debug)]
pub(crate) struct GuestLink {
    pub id: Uuid,
    pub app: String,
    /// The one host name at which it holds, if its app has a wildcard host.
    pub host: Option<String>,
    /// For admins. Neither the guest nor the app sees it.
    pub label: String,
    /// Percent-decoded. The link opens this path and all below it.
    pub path: String,
    pub write: bool,
    /// `None` if the operator made it at the command line.
    pub maker: Option<Uuid>,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
}

impl GuestLink {
    /// What apps get as the guest's username and id.
    pub fn guest_name(&self) -> String {
        format!("{GUEST_PREFIX}{}", self.id)
    }

    pub fn scopes(&self) -> Vec<String> {
        let mut scopes = vec![app_scope(&self.app, Access::Read)];
        if self.write {
            scopes.push(app_scope(&self.app, Access::Write));
        }
        scopes
    }

    pub fn opens_whole_app(&self) -> bool {
        self.path == "/"
    }
}
