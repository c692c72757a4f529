//! Reads a person from claims, in the shapes that providers give them.

use serde_json::Value;

use super::id_token::{one_or_many, sid};
use super::issuer::Issuer;
use crate::model::{Assertion, Person, ProviderSettings, domain_of};

/// Where groups are looked for, unless `attribute_mapping` names a claim.
const GROUP_CLAIMS: [&str; 6] = [
    "groups",
    "roles",
    "memberOf",
    "group",
    "groups_direct",
    "urn:zitadel:iam:org:project:roles",
];

pub(in crate::outside) struct Claims<'a> {
    pub all: &'a Value,
    pub settings: &'a ProviderSettings,
}

impl Claims<'_> {
    pub fn assertion(&self, issuer: Issuer<'_>) -> Assertion {
        let person = self.person();
        // Anyone can make a Google account with an address at work, and keep it after leaving.
        let domain = if issuer.is_google() {
            self.all["hd"].as_str().map(str::to_owned)
        } else {
            domain_of(&person)
        };
        Assertion {
            person,
            domain,
            membership: issuer.membership(),
            has_all_groups: !self.has_group_overage(),
            sid: sid(self.all).map(str::to_owned),
        }
    }

    pub fn email(&self) -> Option<String> {
        self.field("email", &["email"])
    }

    pub fn has_group_claim(&self) -> bool {
        let mut names = self.group_claims().into_iter();
        names.any(|name| !claim(self.all, name).is_null()) || self.has_group_overage()
    }

    fn person(&self) -> Person {
        let email = self.email();
        // A flag says nothing of an address that is mapped from another claim.
        let is_standard_email = email.as_deref() == self.all["email"].as_str();
        let is_verified = is_true(&self.all["email_verified"]) || is_true(&self.all["xms_edov"]);
        Person {
            subject: self.all["sub"].as_str().unwrap_or_default().into(),
            username: self.field("username", &["preferred_username", "nickname", "upn"]),
            email,
            email_verified: is_standard_email && is_verified,
            full_name: self.field("full_name", &["name"]),
            groups: self.groups(),
            ..Person::default()
        }
    }

    /// The text of the claim that the field is mapped to, or else of the first fallback with any.
    fn field(&self, field: &str, fallbacks: &[&str]) -> Option<String> {
        let mapped = self.settings.attribute_mapping.get(field);
        let names = mapped.map(String::as_str).into_iter();
        names
            .chain(fallbacks.iter().copied())
            .filter_map(|name| claim(self.all, name).as_str())
            .find(|text| !text.is_empty())
            .map(str::to_owned)
    }

    fn group_claims(&self) -> Vec<&str> {
        match self.settings.attribute_mapping.get("groups") {
            Some(name) => vec![name],
            None => GROUP_CLAIMS.into(),
        }
    }

    fn groups(&self) -> Vec<String> {
        let mut groups = Vec::new();
        for name in self.group_claims() {
            for item in one_or_many(claim(self.all, name)) {
                match item {
                    Value::String(group) => groups.push(group.clone()),
                    Value::Number(id) => groups.push(id.to_string()),
                    // Zitadel maps each role to the organizations in which the person has it.
                    Value::Object(roles) if name.starts_with("urn:zitadel:") => {
                        groups.extend(roles.keys().cloned());
                    }
                    _ => {}
                }
            }
        }
        groups
    }

    /// For someone in more than 200 groups, Entra sends a pointer in place of the list.
    fn has_group_overage(&self) -> bool {
        self.group_claims().into_iter().any(|name| {
            let is_elsewhere = !self.all["_claim_names"][name].is_null();
            let is_left_out = name == "groups" && is_true(&self.all["hasgroups"]);
            self.all[name].is_null() && (is_elsewhere || is_left_out)
        })
    }
}

/// By its whole name, or by a dotted path like Keycloak's `realm_access.roles`. A step may hold
/// dots itself, as a client's id or Auth0's namespace does.
fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    if let Some(whole) = claims.get(name) {
        return whole;
    }
    let members = claims.as_object().into_iter().flatten();
    let mut inner = members.filter_map(|(step, inside)| {
        let rest = name.strip_prefix(step.as_str())?.strip_prefix('.')?;
        Some(claim(inside, rest))
    });
    inner.find(|found| !found.is_null()).unwrap_or(&Value::Null)
}

fn is_true(flag: &Value) -> bool {
    match flag {
        Value::String(text) => text.eq_ignore_ascii_case("true") || text == "1",
        other => *other == true || *other == 1,
    }
}
