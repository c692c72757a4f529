//! Who may make which requests to an app.

use std::fmt;

use http::Method;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use crate::config::reader::Section;
use crate::config::values::{any_text, network};
use crate::model::{Role, name_key, named_enum};

named_enum! {
    Allow {
        Anyone = "anyone",
        SignedIn = "signed-in",
        Nobody = "nobody",
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    /// Percent-decoded. A `*` at its end matches any rest, and a segment `{*}` any one segment.
    pub path: String,
    /// Empty for all.
    pub methods: Vec<Method>,
    pub allow: Allow,
    /// Narrows `signed-in`. Under the other two, the rule applies to these networks only.
    pub networks: Vec<IpNet>,
    /// In the form in which names are compared. With `groups`, being in either list is enough.
    pub users: Vec<String>,
    pub groups: Vec<String>,
    pub min_role: Option<Role>,
    pub permission: Option<String>,
    pub two_factor: bool,
    /// Whether a dialect brought it, and not the operator.
    pub from_dialect: bool,
    /// Whether `permission` is only the ceiling of scoped keys, because the app's backend checks
    /// roles itself.
    pub only_limits_keys: bool,
}

impl Rule {
    /// GET brings HEAD with it.
    pub fn new(path: &str, methods: &[Method], allow: Allow) -> Self {
        let mut methods = methods.to_vec();
        if methods.contains(&Method::GET) && !methods.contains(&Method::HEAD) {
            methods.push(Method::HEAD);
        }
        Self {
            path: path.to_owned(),
            methods,
            allow,
            networks: Vec::new(),
            users: Vec::new(),
            groups: Vec::new(),
            min_role: None,
            permission: None,
            two_factor: false,
            from_dialect: false,
            only_limits_keys: false,
        }
    }

    /// The networks in which it matches; empty for all. A rule for signed-in callers matches
    /// outside its own networks too, and then refuses.
    pub fn matched_networks(&self) -> &[IpNet] {
        match self.allow {
            Allow::SignedIn => &[],
            Allow::Anyone | Allow::Nobody => &self.networks,
        }
    }

    pub(in crate::config) fn read(section: &mut Section<'_>) -> Self {
        report_empty_lists(section);
        let allow = read_allow(section);
        let path = section
            .value("path", pattern)
            .unwrap_or_else(|| "/*".into());
        let methods = section.list("methods", method);
        Self {
            networks: section.list("networks", network),
            users: section.list("users", |name| Ok(name_key(name))),
            groups: section.list("groups", any_text),
            min_role: section.value("min_role", str::parse),
            permission: section.value("permission", any_text),
            two_factor: section.boolean("two_factor").unwrap_or(false),
            ..Self::new(&path, &methods, allow)
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.methods.is_empty() {
            write!(f, "{} ", join(&self.methods))?;
        }
        write!(f, "{}: {}", self.path, self.allow)?;

        let permission_label = if self.only_limits_keys {
            "scope"
        } else {
            "permission"
        };
        let conditions = [
            ("networks", join(&self.networks)),
            ("users", join(&self.users)),
            ("groups", join(&self.groups)),
            ("min_role", join(self.min_role)),
            (permission_label, join(&self.permission)),
        ];
        for (label, value) in conditions {
            if !value.is_empty() {
                write!(f, "; {label} {value}")?;
            }
        }
        if self.two_factor {
            f.write_str("; two_factor true")?;
        }
        Ok(())
    }
}

fn join(items: impl IntoIterator<Item: ToString>) -> String {
    let texts: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    texts.join(", ")
}

fn report_empty_lists(section: &Section<'_>) {
    for key in ["methods", "networks", "users", "groups"] {
        if section.is_empty_list(key) {
            section.problem(
                key,
                "an empty list could mean all or none; leave it out, or write allow = \"nobody\"",
            );
        }
    }
}

/// Also reports the conditions that would have no effect under that `allow`.
fn read_allow(section: &mut Section<'_>) -> Allow {
    let allow = section
        .value("allow", str::parse)
        .unwrap_or(Allow::SignedIn);
    for key in ["users", "groups", "min_role", "permission", "two_factor"] {
        if allow != Allow::SignedIn && section.has(key) {
            section.problem(
                key,
                format!("it narrows allow = \"signed-in\", and would do nothing under \"{allow}\""),
            );
        }
    }
    allow
}

fn pattern(text: &str) -> Result<String, String> {
    let encoded = if text == "*" { "/*" } else { text };
    let path = percent_decode_str(encoded).decode_utf8_lossy();
    let fixed = path.strip_suffix('*').unwrap_or(&path);
    let has_stray_star = fixed
        .split('/')
        .any(|segment| segment.contains('*') && segment != "{*}");
    if !fixed.starts_with('/') || has_stray_star || path.ends_with("{*}*") {
        return Err(format!(
            "{text:?} must start with / and may have * only at its end, like \"/public/*\", or as \
             a whole segment {{*}}"
        ));
    }
    let has_odd_segment = ["//", "/./", "/../"].iter().any(|odd| fixed.contains(odd));
    if fixed.contains(['?', '#', ';', '\\']) || has_odd_segment {
        return Err(format!(
            "{text:?} is no plain path; rules do not see queries, dot segments or doubled slashes"
        ));
    }
    Ok(path.into_owned())
}

fn method(text: &str) -> Result<Method, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY PROPFIND \
        PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH ACL PURGE";
    let known = KNOWN
        .split(' ')
        .find(|known| known.eq_ignore_ascii_case(text));
    known
        .and_then(|known| known.parse().ok())
        .ok_or_else(|| format!("{text:?} is not one of: {KNOWN}"))
}
