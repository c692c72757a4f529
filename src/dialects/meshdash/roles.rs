//! MeshDash's three roles, and which of ours each stands for.

use crate::model::Role;

const ADMIN: i64 = 0;
const OPERATOR: i64 = 1;
const SPECTATOR: i64 = 2;

pub(super) fn number(role: Role) -> i64 {
    match role {
        Role::SuperAdmin | Role::OrgAdmin => ADMIN,
        Role::SiteAdmin | Role::Operator => OPERATOR,
        Role::Viewer => SPECTATOR,
    }
}

pub(super) fn label(role: Role) -> &'static str {
    match number(role) {
        ADMIN => "Admin",
        OPERATOR => "Operator",
        _ => "Spectator",
    }
}

/// A user from before MeshDash had roles is an operator.
pub(super) fn from_number(number: Option<i64>) -> Role {
    match number.unwrap_or(OPERATOR) {
        ADMIN => Role::SuperAdmin,
        OPERATOR => Role::Operator,
        _ => Role::Viewer,
    }
}
