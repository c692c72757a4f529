//! Keeps the cookies of two installs on one host name apart, since cookies ignore ports.
//!
//! A cookie keeps its usual name until the browser shows one of another install. From then on, this
//! install's id follows the name, as in `doorward_session.3fa1c2d94b07`. Both names are read.

use std::time::Duration;

use http::HeaderMap;

use crate::gate::{Call, Gate};
use crate::model::{DAY, Secret};
use crate::web::cookies::{self, Cookie};

impl Gate {
    /// The values worth trying for one of our cookies, under either name.
    pub(in crate::gate) fn own_cookies<'a>(
        &'a self,
        headers: &'a HeaderMap,
        name: &'a str,
    ) -> impl Iterator<Item = &'a str> {
        let renamed = cookies::renamed(headers, name, self.install_id());
        renamed.chain(cookies::candidates(headers, name))
    }

    /// The device cookie holds the mark, followed by the id of the install that made it.
    pub(in crate::gate) fn device_mark<'a>(&'a self, headers: &'a HeaderMap) -> Option<&'a str> {
        let value = self.own_cookies(headers, cookies::DEVICE).next()?;
        let (mark, _) = split_device_cookie(value);
        Some(mark)
    }

    fn install_id(&self) -> &str {
        self.identity.credentials.install_id()
    }
}

impl Call {
    /// Sets a cookie whose value is of use to this install alone.
    pub fn set_own_cookie(&self, name: &str, value: &str, life: Duration, headers: &mut HeaderMap) {
        let name = if self.has_seen_another_install() {
            &self.renamed(name)
        } else {
            name
        };
        Cookie::new(name, value, life).set(&self.visit.origin, headers);
    }

    /// Removes a cookie that holds a token, but never another install's.
    pub fn remove_own_cookie(&self, name: &str, headers: &mut HeaderMap) {
        let origin = &self.visit.origin;
        let renamed = self.renamed(name);
        if self.cookie(&renamed).is_some() {
            Cookie::removal(&renamed).set(origin, headers);
        }
        if !self.has_foreign_token(name) {
            Cookie::removal(name).set(origin, headers);
        }
    }

    pub(in crate::gate) fn set_device_cookie(&self, mark: &Secret, headers: &mut HeaderMap) {
        let value = format!("{}.{}", mark.expose(), self.gate.install_id());
        self.set_own_cookie(cookies::DEVICE, &value, DAY * 365, headers);
    }

    fn renamed(&self, name: &str) -> String {
        format!("{name}.{}", self.gate.install_id())
    }

    fn has_seen_another_install(&self) -> bool {
        let install = self.gate.install_id();
        let mut names = cookies::pairs(&self.headers).map(|pair| cookies::split(pair).0);
        let has_renamed_cookie = names.any(|name| name.ends_with(install.as_bytes()));
        let has_foreign_mark = self
            .cookie(cookies::DEVICE)
            .and_then(|value| split_device_cookie(value).1)
            .is_some_and(|maker| maker != install);
        has_renamed_cookie
            || has_foreign_mark
            || self.has_foreign_token(&self.visit.app.cookie)
            || self.has_foreign_token(cookies::SETUP)
    }

    fn has_foreign_token(&self, name: &str) -> bool {
        let credentials = &self.identity().credentials;
        self.cookie(name)
            .is_some_and(|token| credentials.is_of_another_install(token))
    }
}

/// The mark, which holds one dot itself, and the install's id. Older cookies have no id.
fn split_device_cookie(value: &str) -> (&str, Option<&str>) {
    match value.rsplit_once('.') {
        Some((mark, install)) if mark.contains('.') => (mark, Some(install)),
        _ => (value, None),
    }
}
