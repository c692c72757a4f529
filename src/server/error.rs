//! Why a server cannot start, or cannot take new settings.

use std::io;
use std::net::SocketAddr;

use crate::identity;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {0}: {1}. Choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    Open(#[from] identity::OpenError),
    #[error("cannot make the initial admin: {0}")]
    InitialAdmin(identity::Error),
    #[error("cannot record the settings in the store: {0}")]
    Record(identity::Error),
}
