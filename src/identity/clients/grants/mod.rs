//! What a person lets a client do: the codes that lead to a grant, and the tokens that point at it.

mod claims;
pub(in crate::identity) mod codes;
pub(in crate::identity) mod inspection;
pub(in crate::identity) mod issuing;
pub(in crate::identity) mod refusal;
pub(in crate::identity) mod scopes;
pub(in crate::identity) mod tokens;
