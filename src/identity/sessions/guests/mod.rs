//! Guest links: making and revoking them, and the cookies that browsers trade them for.

pub(in crate::identity) mod cookies;
pub(in crate::identity) mod links;
pub(in crate::identity) mod openings;
