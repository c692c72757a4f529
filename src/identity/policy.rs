//! What the settings ask of accounts: the strictest that any app asks for. A reload changes it
//! along with the apps.

use std::collections::HashSet;

use parking_lot::RwLock;

use crate::config::Config;
use crate::model::{Origin, PasswordRule};

/// The rules that are in force now, shared by every part that applies them.
pub(crate) struct Policy(RwLock<Current>);

struct Current {
    public_url: Option<Origin>,
    password_rule: PasswordRule,
    lockout: bool,
    allow_registration: bool,
    self_rename: bool,
    names_in_rules: HashSet<String>,
    groups_in_rules: HashSet<String>,
}

impl Policy {
    pub fn new(config: &Config) -> Self {
        Self(RwLock::new(Current::of(config)))
    }

    pub fn follow(&self, config: &Config) {
        *self.0.write() = Current::of(config);
    }

    pub fn set_password_rule(&self, rule: PasswordRule) {
        self.0.write().password_rule = rule;
    }

    pub fn password_rule(&self) -> PasswordRule {
        self.0.read().password_rule
    }

    pub fn set_public_url(&self, url: Option<Origin>) {
        self.0.write().public_url = url;
    }

    /// The one in force, which is the issuer.
    pub fn public_url(&self) -> Option<Origin> {
        self.0.read().public_url.clone()
    }

    pub fn lockout(&self) -> bool {
        self.0.read().lockout
    }

    pub fn allow_registration(&self) -> bool {
        self.0.read().allow_registration
    }

    /// Whether people may change their own username.
    pub fn allows_self_rename(&self) -> bool {
        self.0.read().self_rename
    }

    pub fn is_named_in_a_rule(&self, name_key: &str) -> bool {
        self.0.read().names_in_rules.contains(name_key)
    }

    pub fn is_group_in_a_rule(&self, group: &str) -> bool {
        self.0.read().groups_in_rules.contains(group)
    }
}

impl Current {
    fn of(config: &Config) -> Self {
        let rules = config.apps.iter().flat_map(|app| &app.rules);
        let mut names_in_rules = HashSet::new();
        let mut groups_in_rules = HashSet::new();
        for rule in rules {
            names_in_rules.extend(rule.users.clone());
            groups_in_rules.extend(rule.groups.clone());
        }
        for declared in &config.clients {
            let conditions = &declared.client.conditions;
            names_in_rules.extend(conditions.users.clone());
            groups_in_rules.extend(conditions.groups.clone());
        }
        Self {
            public_url: config.public_url.clone(),
            password_rule: config.passwords.rule,
            lockout: config.limits.lockout,
            allow_registration: config.allow_registration,
            self_rename: matches!(&config.apps[..], [only] if only.speaks_native_api()),
            names_in_rules,
            groups_in_rules,
        }
    }
}
