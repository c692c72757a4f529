//! The rules of sign-in: accounts, passwords, sessions, throttles and audit. No HTTP and no SQL.
//!
//! Each subject is a type of its own, whose fields are all that it may touch. `wiring.rs` puts them
//! together.

mod access;
mod accounts;
mod actor;
mod apps;
mod audit;
pub(crate) mod backends;
pub(crate) mod backup;
mod certificate_warnings;
mod clients;
mod error;
mod factors;
mod names;
mod open;
mod organizations;
mod policy;
mod providers;
mod secrets;
mod sessions;
mod sign_in;
mod transactions;
mod upkeep;
mod wiring;

pub(crate) use crate::store::{AccountFilter, Committed, Grant, Guest, Statement};
pub(crate) use access::groups::Member;
pub(crate) use access::streams::{Basis, Subscription};
pub(crate) use access::ticks::{AppTicks, TickChange};
pub(crate) use accounts::administration::Changes;
pub(crate) use accounts::import::{Import, ImportPlan, ImportedAccount};
pub(crate) use accounts::own::Profile;
pub(crate) use accounts::setup::{FirstOrganization, SetupProof};
pub(crate) use accounts::writer::{EndSessions, NewAccount};
pub(crate) use actor::{Admin, Me};
pub(crate) use apps::signing_key::Bridge;
pub(crate) use apps::stored::{inspect_stored, without_secrets};
pub(crate) use apps::switch::{AppManager, inspect_switch};
pub(crate) use clients::administration::ClientChanges;
pub(crate) use clients::agents::device_grant::{Answer, DeviceGrants, WaitingDevice};
#[cfg(any(test, fuzzing))]
pub(crate) use clients::agents::metadata::fuzz_client_metadata;
pub(crate) use clients::grants::codes::{Binding, CodeChallenge, Redemption};
pub(crate) use clients::grants::issuing::{Admission, Issued, NO_ISSUER, Refresh};
pub(crate) use clients::grants::refusal::{ErrorCode, OAuthError, OAuthResult};
pub(crate) use clients::grants::scopes::{Audience, Requested, SCOPES};
pub(crate) use clients::rsa_key::TokenKind;
pub(crate) use clients::sign_out::SignOutRequest;
pub(crate) use error::{Error, OpenError, Result};
pub(crate) use factors::challenges::{Challenge, Signed, why_no_passkeys};
pub(crate) use factors::totp::Enrolment;
#[cfg(test)]
pub(crate) use names::RESERVED_NAMES;
pub(crate) use open::{
    StoreSurvey, inspect_certificates, inspect_redis, inspect_store, survey_store,
};
pub(crate) use organizations::OrganizationChanges;
pub(crate) use providers::inspection::InspectedProvider;
pub(crate) use providers::oidc::{Callback, NoCode, Returned, SsoStart};
#[cfg(any(test, fuzzing))]
pub(crate) use secrets::foreign_hash::fuzz_hash;
pub(crate) use sessions::api_keys::NewKey;
pub(crate) use sessions::credentials::Credential;
pub(crate) use sessions::guests::links::{ListedGuestLink, NewGuestLink};
pub(crate) use sessions::handover::{Arrival, Destination};
pub(crate) use sessions::public_url::{Proposal, Shown};
pub(crate) use sessions::tokens::Tokens;
pub(crate) use sign_in::address_limit::AddressLimit;
pub(crate) use sign_in::attempt::{Attempt, Door, RefreshRace, SignedIn, Step};
pub(crate) use sign_in::devices::Device;
pub(crate) use sign_in::repeats::Submission;

use std::sync::Arc;

use self::access::groups::Groups;
use self::access::streams::Streams;
use self::access::ticks::TickAdministration;
use self::accounts::administration::Accounts;
use self::accounts::import::Importer;
use self::accounts::own::OwnAccount;
use self::accounts::passwords::Passwords;
use self::accounts::recovery::Recovery;
use self::accounts::registration::Registration;
use self::accounts::reset_links::ResetLinks;
use self::accounts::setup::Setup;
use self::apps::accounts::AppAccounts;
use self::apps::icons::AppIcons;
use self::apps::shared_password::SharedPasswords;
use self::apps::signing_key::AppSigningKeys;
use self::apps::stored::StoredApps;
use self::apps::switch::AppSwitch;
use self::audit::Audit;
use self::backends::Backends;
use self::clients::administration::ClientAdministration;
use self::clients::agents::consent::ConsentTokens;
use self::clients::agents::self_registration::SelfRegistration;
use self::clients::grants::codes::AuthorizationCodes;
use self::clients::grants::inspection::TokenInspection;
use self::clients::grants::issuing::Grants;
use self::clients::registry::Clients;
use self::clients::sign_out::ClientSignOut;
use self::clients::signing_keys::SigningKeys;
use self::factors::challenges::Challenges;
use self::factors::codes::Codes;
use self::factors::passkeys::Passkeys;
use self::factors::totp::Totp;
use self::organizations::Organizations;
use self::policy::Policy;
use self::providers::administration::Providers;
use self::providers::directory::DirectorySignIn;
use self::providers::links::Links;
use self::providers::lookup::ProviderLookup;
use self::providers::oidc::OidcSignIn;
use self::secrets::rotation::KeyRotation;
use self::sessions::api_keys::ApiKeys;
use self::sessions::approvals::HostApprovals;
use self::sessions::credentials::Credentials;
use self::sessions::guests::cookies::Guests;
use self::sessions::guests::links::GuestLinks;
use self::sessions::handover::Handover;
use self::sessions::last_uses::LastUses;
use self::sessions::own::Sessions;
use self::sessions::public_url::ChosenPublicUrl;
use self::sessions::tokens::TokenIssuer;
use self::sign_in::confirmation::Confirmation;
use self::sign_in::issuer::SessionIssuer;
use self::sign_in::lockout::Lockout;
use self::sign_in::passkey::PasskeySignIn;
use self::sign_in::password::PasswordSignIn;
use self::sign_in::pending::PendingSignIns;
use self::sign_in::repeats::Repeats;
use self::sign_in::second_step::SecondStep;
use self::upkeep::Upkeep;
use crate::certificates::Certificates;
use crate::model::{Clock, Metrics, Timestamp};
use crate::store::Store;

/// The parts that the doors call.
pub(crate) struct Identity {
    pub backends: Backends,
    pub accounts: Arc<Accounts>,
    pub api_keys: Arc<ApiKeys>,
    pub app_accounts: Arc<AppAccounts>,
    pub app_icons: AppIcons,
    pub app_keys: Arc<AppSigningKeys>,
    pub app_switch: Arc<AppSwitch>,
    pub audit: Arc<Audit>,
    pub authorization_codes: Arc<AuthorizationCodes>,
    pub certificates: Arc<Certificates>,
    pub challenges: Arc<Challenges>,
    pub client_sign_out: ClientSignOut,
    pub client_administration: Arc<ClientAdministration>,
    pub clients: Arc<Clients>,
    pub codes: Arc<Codes>,
    pub confirmation: Arc<Confirmation>,
    pub consent_tokens: ConsentTokens,
    pub credentials: Arc<Credentials>,
    pub device_grants: DeviceGrants,
    pub directory: Arc<DirectorySignIn>,
    pub grants: Arc<Grants>,
    pub groups: Groups,
    pub guest_links: GuestLinks,
    pub guests: Guests,
    pub handover: Arc<Handover>,
    pub host_approvals: Arc<HostApprovals>,
    pub importer: Arc<Importer>,
    pub issuer: Arc<SessionIssuer>,
    pub key_rotation: Arc<KeyRotation>,
    pub last_uses: Arc<LastUses>,
    pub links: Arc<Links>,
    pub lockout: Arc<Lockout>,
    pub oidc: Arc<OidcSignIn>,
    pub organizations: Arc<Organizations>,
    pub passkey_sign_in: Arc<PasskeySignIn>,
    pub passkeys: Arc<Passkeys>,
    pub passwords: Arc<Passwords>,
    pub pending: Arc<PendingSignIns>,
    pub profile: Arc<OwnAccount>,
    pub provider_lookup: Arc<ProviderLookup>,
    pub providers: Arc<Providers>,
    pub public_url: ChosenPublicUrl,
    pub recovery: Arc<Recovery>,
    pub registration: Arc<Registration>,
    pub repeats: Arc<Repeats>,
    pub reset_links: Arc<ResetLinks>,
    pub second_step: Arc<SecondStep>,
    pub self_registration: SelfRegistration,
    pub sessions: Arc<Sessions>,
    pub setup: Arc<Setup>,
    pub shared_passwords: Arc<SharedPasswords>,
    pub sign_in: Arc<PasswordSignIn>,
    pub signing_keys: Arc<SigningKeys>,
    pub ticks: TickAdministration,
    pub stored_apps: StoredApps,
    pub streams: Streams,
    pub token_inspection: Arc<TokenInspection>,
    pub tokens: Arc<TokenIssuer>,
    pub totp: Arc<Totp>,
    pub upkeep: Arc<Upkeep>,
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    policy: Arc<Policy>,
}

impl Identity {
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.store.metrics
    }

    /// Whether the store answered within the last second.
    pub fn is_ready(&self) -> bool {
        self.store.cache.is_trusted()
    }
}
