//! The decision on each request to a protected app: apps, rules, and finding the caller's
//! credential.

mod apps;
mod call;
mod credentials;
mod decision;
mod explain;
mod grants;
mod guests;
mod pass;
mod refusal_log;
mod resource;
mod rules;
mod untrusted_proxy;
mod visit;

pub(crate) use apps::Apps;
pub(crate) use apps::app::App;
pub(crate) use apps::dialect::{Dialect, frontend_rules};
pub(crate) use apps::stored::administration::AppEntry;
pub(crate) use apps::stored::deployment::Hosting;
pub(crate) use call::Call;
pub(crate) use credentials::API_KEY;
pub(crate) use credentials::carriers::{BackendCredential, Carrier};
pub(crate) use credentials::page_cookie::{Area, SiteLayout};
pub(crate) use explain::Explanation;
pub(crate) use guests::making::{GUEST_ROUTE, MadeGuestLink};
pub(crate) use pass::{Holder, Pass};
pub(crate) use resource::Resource;
#[cfg(any(test, fuzzing))]
pub(crate) use rules::path::readings as path_readings;
pub(crate) use rules::{TOKEN_OUT_OF_SCOPE, read_only_socket};
pub(crate) use untrusted_proxy::UntrustedProxy;
pub(crate) use visit::{Unroutable, Visit};

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use self::apps::stored::deployment::Deployment;
use self::refusal_log::RefusalLog;
use self::untrusted_proxy::NextWarning;
use crate::config::Config;
use crate::identity::Identity;
use crate::model::{Caller, Origin};
use crate::web::routes;

/// The routes that Doorward answers itself.
pub(crate) type Routes = routes::Routes<Call>;
pub(crate) type Route = routes::Route<Call>;

/// Everything that a decision needs. A reload, or a change of the stored apps, replaces `apps`; the
/// rest lasts as long as the process.
pub(crate) struct Gate {
    pub identity: Identity,
    pub config: Config,
    pub apps: RwLock<Apps>,
    /// Held while `apps` is made anew, and taken before the store's write lock.
    deployment: tokio::sync::Mutex<Option<Deployment>>,
    /// When a request last failed to bring `apps` up to date.
    catch_up_failed_at: Mutex<Option<Instant>>,
    refusal_log: RefusalLog,
    next_proxy_warning: NextWarning,
}

impl Gate {
    pub fn new(identity: Identity, config: Config, apps: Apps) -> Self {
        Self {
            identity,
            config,
            apps: apps.into(),
            deployment: tokio::sync::Mutex::default(),
            catch_up_failed_at: Mutex::default(),
            refusal_log: RefusalLog::default(),
            next_proxy_warning: NextWarning::default(),
        }
    }

    /// The one in force, whether a setting names it or an admin has chosen it.
    pub fn public_url(&self) -> Option<Origin> {
        self.apps.read().public_url().cloned()
    }

    pub fn apps_open_to(&self, caller: &Caller) -> Vec<Arc<App>> {
        self.apps
            .read()
            .protected()
            .filter(|app| app.has_member(caller))
            .cloned()
            .collect()
    }
}
