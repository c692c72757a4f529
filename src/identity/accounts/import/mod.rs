//! Takes in the accounts of another product, all or none.
//!
//! Sign-ins need the write lock, so nothing is done under it for each entry. Entries are checked
//! (`entry`), compared with what is here (`draft`) and staged without it. If another write has
//! changed the outcome by the time that they are published, the import starts over.

mod draft;
mod entry;
mod importer;
mod organizations;
mod repeats;
mod source;

pub(crate) use importer::Importer;
pub(crate) use source::{Import, ImportPlan, ImportedAccount};
