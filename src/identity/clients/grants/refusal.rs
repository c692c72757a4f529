//! Why a client's request is refused, in the words of the OAuth standards.

use crate::identity::Error;
use crate::model::named_enum;
use crate::store;

pub(crate) type OAuthResult<T> = Result<T, OAuthError>;

named_enum! {
    ErrorCode {
        AccessDenied = "access_denied",
        AuthorizationPending = "authorization_pending",
        ConsentRequired = "consent_required",
        ExpiredToken = "expired_token",
        InsufficientScope = "insufficient_scope",
        InvalidClient = "invalid_client",
        InvalidClientMetadata = "invalid_client_metadata",
        InvalidGrant = "invalid_grant",
        InvalidRedirectUri = "invalid_redirect_uri",
        InvalidRequest = "invalid_request",
        InvalidScope = "invalid_scope",
        InvalidTarget = "invalid_target",
        InvalidToken = "invalid_token",
        LoginRequired = "login_required",
        RequestNotSupported = "request_not_supported",
        RequestUriNotSupported = "request_uri_not_supported",
        SlowDown = "slow_down",
        UnauthorizedClient = "unauthorized_client",
        UnsupportedGrantType = "unsupported_grant_type",
        UnsupportedResponseType = "unsupported_response_type",
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OAuthError {
    /// The text goes to the client and to the log.
    #[error("{1}")]
    Refused(ErrorCode, String),
    /// An outage, a throttle, or another error that the standards have no code for.
    #[error(transparent)]
    Core(#[from] Error),
}

impl ErrorCode {
    pub fn because(self, why: impl Into<String>) -> OAuthError {
        OAuthError::Refused(self, why.into())
    }

    /// Gives this code to a refusal of the core. An outage stays an outage.
    pub fn unless_outage(self, error: Error) -> OAuthError {
        if error.is_outage() {
            return error.into();
        }
        self.because(error.to_string())
    }
}

impl From<store::Error> for OAuthError {
    fn from(error: store::Error) -> Self {
        Self::Core(error.into())
    }
}
