//! Sign-in through outside providers.

pub(in crate::tests) mod admission;
pub(in crate::tests) mod authors;
pub(in crate::tests) mod callbacks;
pub(in crate::tests) mod github;
pub(in crate::tests) mod logout;
pub(in crate::tests) mod pages;
pub(in crate::tests) mod shapes;
pub(in crate::tests) mod way_back;
