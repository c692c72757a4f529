//! Who may make which requests to an app.

use http::Method;
use ipnet::IpNet;

use super::network;
use super::reader::Section;
use crate::model::{Role, name_key};

crate::model::named_enum! {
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
    /// Whether `permission` is only the ceiling of scoped keys, because the app's backend judges roles itself.
    pub only_limits_keys: bool,
}

impl Rule {
    /// GET brings HEAD with it.
    pub fn new(path: &str, methods: &[Method], allow: Allow) -> Self {
        let head = (methods.contains(&Method::GET) && !methods.contains(&Method::HEAD))
            .then_some(Method::HEAD);
        Self {
            path: path.to_owned(),
            methods: methods.iter().cloned().chain(head).collect(),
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

    pub(super) fn read(section: &mut Section<'_>) -> Self {
        for key in ["methods", "networks", "users", "groups"]
            .into_iter()
            .filter(|key| section.is_empty_list(key))
        {
            section.problem(
                key,
                "an empty list could mean all or none; leave it out, or write allow = \"nobody\"",
            );
        }
        let narrowed: Vec<_> = ["users", "groups", "min_role", "permission", "two_factor"]
            .into_iter()
            .filter(|key| section.has(key))
            .collect();
        let allow = section
            .value("allow", str::parse)
            .unwrap_or(Allow::SignedIn);
        for key in narrowed.into_iter().filter(|_| allow != Allow::SignedIn) {
            section.problem(
                key,
                format!("it narrows allow = \"signed-in\", and would do nothing under \"{allow}\""),
            );
        }
        let path = section
            .value("path", pattern)
            .unwrap_or_else(|| "/*".into());
        let methods = section.list("methods", method);
        Self {
            networks: section.list("networks", network),
            users: section.list("users", |name| Ok(name_key(name))),
            groups: section.list("groups", |name| Ok(name.to_owned())),
            min_role: section.value("min_role", str::parse),
            permission: section.value("permission", |name| Ok(name.to_owned())),
            two_factor: section.boolean("two_factor").unwrap_or(false),
            ..Self::new(&path, &methods, allow)
        }
    }
}

impl std::fmt::Display for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        fn list(items: impl IntoIterator<Item: ToString>) -> String {
            items
                .into_iter()
                .map(|item| item.to_string())
                .collect::<Vec<_>>()
                .join(", ")
        }
        let methods = list(&self.methods);
        write!(
            f,
            "{methods}{}{}: {}",
            if methods.is_empty() { "" } else { " " },
            self.path,
            self.allow
        )?;
        let terms = [
            ("networks", list(&self.networks)),
            ("users", list(&self.users)),
            ("groups", list(&self.groups)),
            ("min_role", list(self.min_role)),
            (
                if self.only_limits_keys {
                    "scope"
                } else {
                    "permission"
                },
                list(&self.permission),
            ),
            ("two_factor", list(self.two_factor.then_some(true))),
        ];
        terms
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .try_for_each(|(name, value)| write!(f, "; {name} {value}"))
    }
}

fn pattern(text: &str) -> Result<String, String> {
    let path = percent_encoding::percent_decode_str(if text == "*" { "/*" } else { text })
        .decode_utf8_lossy();
    let fixed = path.strip_suffix('*').unwrap_or(&path);
    let has_stray_star = fixed
        .split('/')
        .any(|segment| segment.contains('*') && segment != "{*}");
    if !fixed.starts_with('/') || has_stray_star || path.ends_with("{*}*") {
        return Err(format!(
            "{text:?} must start with / and may have * only at its end, like \"/public/*\", or as a whole segment {{*}}"
        ));
    }
    if fixed.contains(['?', '#', ';', '\\'])
        || ["//", "/./", "/../"].iter().any(|odd| fixed.contains(odd))
    {
        return Err(format!(
            "{text:?} is no plain path; rules do not see queries, dot segments or doubled slashes"
        ));
    }
    Ok(path.into_owned())
}

fn method(text: &str) -> Result<Method, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH ACL PURGE";
    let known = KNOWN
        .split(' ')
        .find(|known| known.eq_ignore_ascii_case(text));
    known
        .and_then(|known| known.parse().ok())
        .ok_or_else(|| format!("{text:?} is not one of: {KNOWN}"))
}
