//! The ladder of roles.

super::named_enum! {
    /// Ordered by rank, lowest first.
    Role {
        Viewer = "viewer",
        Operator = "operator",
        SiteAdmin = "site_admin",
        OrgAdmin = "org_admin",
        SuperAdmin = "super_admin",
    }
}
