//! The apps that admins make on the pages, by the API or by a command.

pub(in crate::gate) mod administration;
pub(in crate::gate) mod deployment;
mod freshness;
