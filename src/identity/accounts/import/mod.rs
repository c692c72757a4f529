//! Takes in the accounts of another product, all in one transaction.

mod importer;
mod organizations;
mod repeats;
mod source;

pub(crate) use importer::Importer;
pub(crate) use source::{Import, ImportPlan, ImportedAccount};
