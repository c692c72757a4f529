//! The roles that an account can have.

use crate::model::named_enum;

named_enum! {
    /// Ordered by rank, lowest first.
    Role {
        Viewer = "viewer",
        Operator = "operator",
        SiteAdmin = "site_admin",
        OrgAdmin = "org_admin",
        SuperAdmin = "super_admin",
    }
}
