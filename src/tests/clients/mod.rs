//! Where clients come from, and how they are told of sign-outs.

mod backchannel;
mod declared;
mod stored;
