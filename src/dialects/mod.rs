//! The products' auth APIs, each a thin adapter on the core.

mod freesdn;

use crate::config::DialectName;
use crate::gate::Dialect;

pub(crate) fn adapter(name: DialectName) -> &'static dyn Dialect {
    match name {
        DialectName::FreeSdn => &freesdn::FreeSdn,
    }
}
