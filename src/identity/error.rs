//! Why the core refused. Each door maps these to its own wire shape, once.

use std::path::PathBuf;
use std::time::Duration;

use super::backends::BackendError;
use crate::outside::dial;
use crate::store;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why an operation was refused or failed. The texts are safe to show to the caller.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("The account store is not answering, or cannot be written to. Try again in a moment.")]
    Store(#[from] store::Error),
    #[error("Too many passwords are waiting to be checked. Try again in a moment.")]
    Busy,
    #[error("{}", .0.for_caller())]
    Backend(BackendError),
    /// The operator must change something before this can be decided.
    #[error("{0}")]
    Misconfigured(&'static str),
    #[error("The app is not answering. Doorward's log has the cause.")]
    AppDown,
    #[error("The name or password is incorrect.")]
    WrongCredentials,
    #[error("The current password is incorrect.")]
    WrongPassword,
    #[error("The code is incorrect, or has been used already.")]
    WrongCode,
    #[error("This sign-in has expired. Start again.")]
    StepExpired,
    #[error("This link has expired, or has been used already. Ask for a new one.")]
    BadLink,
    #[error(
        "This route does not take that kind of credential. Use a token from the API's own sign-in."
    )]
    WrongDoor,
    #[error("The password was right. Now enter the code from your authenticator.")]
    CodeOwed,
    #[error("{0}")]
    Provider(dial::Failure),
    /// The provider authenticated the person, but Doorward does not admit them.
    #[error("{0}")]
    NotAdmitted(&'static str),
    #[error("The redirect URI {0} is not allowed. Add it to the provider's allowed redirect URIs.")]
    RedirectNotAllowed(String),
    #[error("The token has expired.")]
    Expired,
    #[error("This needs a sign-in with a second factor.")]
    SecondFactorNeeded,
    /// The request is well formed and permitted, but makes no sense as things stand.
    #[error("{0}")]
    Impossible(&'static str),
    #[error("{0}")]
    Conflict(&'static str),
    #[error("A stored secret cannot be read with the secret key.")]
    Unsealable,
    #[error("This account is disabled.")]
    Disabled,
    #[error("Locked after too many failed sign-ins. Try again in {}.", in_words(*.0))]
    Locked(Duration),
    #[error("Too many attempts. Try again in {}.", in_words(*.0))]
    Throttled(Duration),
    #[error("Sign in first.")]
    NoCredential,
    #[error("The credential is not valid, or its session has ended.")]
    BadCredential,
    #[error("{why}")]
    Invalid { field: &'static str, why: String },
    #[error("That {0} is already in use.")]
    Taken(&'static str),
    #[error("There is no such {0}.")]
    NotFound(&'static str),
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("Setup is already complete.")]
    SetupClosed,
    #[error("Setup needs the token from the link that Doorward printed when it started.")]
    SetupTokenNeeded,
}

impl Error {
    pub fn invalid(field: &'static str, why: impl Into<String>) -> Self {
        Self::Invalid {
            field,
            why: why.into(),
        }
    }

    pub fn store_down() -> Self {
        Self::Store(store::Error::Down)
    }

    /// To most callers, the credential of a disabled account is one more ended session.
    pub fn into_ended_session(self) -> Self {
        if matches!(self, Self::Disabled) {
            Self::BadCredential
        } else {
            self
        }
    }

    /// Whether signing in, or setting up, is what the caller should do next.
    pub fn asks_to_sign_in(&self) -> bool {
        matches!(
            self,
            Self::NoCredential
                | Self::BadCredential
                | Self::Expired
                | Self::Disabled
                | Self::SetupTokenNeeded
                | Self::CodeOwed
        )
    }

    /// Whether the fault is on our side, so that the same request may succeed later.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::Store(_)
                | Self::Busy
                | Self::Unsealable
                | Self::Backend(_)
                | Self::Misconfigured(_)
        )
    }

    pub fn is_known_outage(&self) -> bool {
        matches!(self, Self::Store(store::Error::Down))
    }

    /// In whole seconds, rounded up.
    pub fn retry_after(&self) -> Option<u64> {
        match self {
            Self::Locked(wait) | Self::Throttled(wait) => Some(seconds_rounded_up(*wait)),
            _ => self.is_outage().then_some(10),
        }
    }
}

impl From<BackendError> for Error {
    fn from(error: BackendError) -> Self {
        match error {
            BackendError::Refused(why) => Self::Forbidden(why),
            outage => Self::Backend(outage),
        }
    }
}

impl From<dial::Failure> for Error {
    fn from(failure: dial::Failure) -> Self {
        tracing::warn!(detail = failure.detail, "{failure}");
        Self::Provider(failure)
    }
}

/// Why the store could not be opened under these settings.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error(transparent)]
    Open(#[from] store::OpenError),
    #[error("cannot use the [mail] settings: {0}")]
    Mail(String),
    #[error("cannot use redis_ca: {0}")]
    RedisCa(String),
    #[error("{0}")]
    Provider(String),
    #[error("cannot use the store: {0}")]
    Store(#[from] store::Error),
    #[error(
        "the secret key is missing: {place} was made with one, but secret_key is not set and {} \
         does not exist. \
         Bring back that file or set secret_key. Nothing was changed",
        path.display()
    )]
    KeyMissing { place: String, path: PathBuf },
    #[error(
        "the secret key is wrong: {origin} is not the key that {place} was made with. \
         Nothing was changed"
    )]
    KeyWrong { place: String, origin: String },
    #[error("cannot use the secret key in {}: {why}", path.display())]
    KeyFile { path: PathBuf, why: String },
}

fn seconds_rounded_up(wait: Duration) -> u64 {
    (wait.as_millis().div_ceil(1000) as u64).max(1)
}

fn in_words(wait: Duration) -> String {
    match seconds_rounded_up(wait) {
        1 => "a second".into(),
        seconds @ ..=90 => format!("{seconds} seconds"),
        seconds => format!("{} minutes", seconds.div_ceil(60)),
    }
}
