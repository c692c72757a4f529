//! Takes in the accounts of another product, all in one transaction.
//!
//! Sign-ins wait for that transaction. So each entry is checked before it begins, and within it
//! accounts are looked up and inserted by the batch.

mod entry;
mod importer;
mod organizations;
mod repeats;
mod source;

pub(crate) use importer::Importer;
pub(crate) use source::{Import, ImportPlan, ImportedAccount};
