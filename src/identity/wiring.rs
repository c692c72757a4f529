//! Puts the parts together. Each comes after all that it holds, so no two can depend on each other.

use std::sync::Arc;

use super::Identity;
use super::access::groups::Groups;
use super::access::streams::Streams;
use super::access::ticks::TickAdministration;
use super::accounts::administration::Accounts;
use super::accounts::import::Importer;
use super::accounts::own::OwnAccount;
use super::accounts::passwords::Passwords;
use super::accounts::recovery::Recovery;
use super::accounts::registration::Registration;
use super::accounts::reset_links::ResetLinks;
use super::accounts::setup::Setup;
use super::accounts::usernames::Usernames;
use super::accounts::writer::AccountWriter;
use super::apps::accounts::AppAccounts;
use super::apps::icons::AppIcons;
use super::apps::shared_password::SharedPasswords;
use super::apps::signing_key::AppSigningKeys;
use super::apps::stored::StoredApps;
use super::apps::switch::AppSwitch;
use super::audit::Audit;
use super::backends::Backends;
use super::certificate_warnings::CertificateWarnings;
use super::clients::administration::ClientAdministration;
use super::clients::agents::consent::ConsentTokens;
use super::clients::agents::device_grant::{DeviceGrants, Polls};
use super::clients::agents::self_registration::{Documents, SelfRegistration};
use super::clients::backchannel::Backchannel;
use super::clients::grants::codes::AuthorizationCodes;
use super::clients::grants::inspection::TokenInspection;
use super::clients::grants::issuing::Grants;
use super::clients::registry::Clients;
use super::clients::sign_out::ClientSignOut;
use super::clients::signing_keys::SigningKeys;
use super::factors::challenges::Challenges;
use super::factors::codes::Codes;
use super::factors::passkeys::Passkeys;
use super::factors::totp::Totp;
use super::organizations::Organizations;
use super::policy::Policy;
use super::providers::administration::Providers;
use super::providers::directory::DirectorySignIn;
use super::providers::directory::check::DirectoryCheck;
use super::providers::links::Links;
use super::providers::lookup::ProviderLookup;
use super::providers::oidc::OidcSignIn;
use super::providers::sign_in::ProviderSignIn;
use super::secrets::hashing::Hasher;
use super::secrets::keyring::Keyring;
use super::secrets::rotation::KeyRotation;
use super::sessions::api_keys::ApiKeys;
use super::sessions::approvals::HostApprovals;
use super::sessions::credentials::Credentials;
use super::sessions::guests::cookies::Guests;
use super::sessions::guests::links::GuestLinks;
use super::sessions::guests::openings::Openings;
use super::sessions::handover::Handover;
use super::sessions::last_uses::{LastUses, Uses};
use super::sessions::own::Sessions;
use super::sessions::public_url::ChosenPublicUrl;
use super::sessions::tokens::TokenIssuer;
use super::sign_in::address_limit::{AddressCounts, AddressLimits};
use super::sign_in::confirmation::Confirmation;
use super::sign_in::devices::Devices;
use super::sign_in::issuer::SessionIssuer;
use super::sign_in::lockout::Lockout;
use super::sign_in::passkey::PasskeySignIn;
use super::sign_in::password::PasswordSignIn;
use super::sign_in::password_check::PasswordCheck;
use super::sign_in::pending::PendingSignIns;
use super::sign_in::repeats::Repeats;
use super::sign_in::second_step::SecondStep;
use super::transactions::Transactions;
use super::upkeep::Upkeep;
use crate::certificates::Certificates;
use crate::certificates::vault::Vault;
use crate::config::Config;
use crate::model::Clock;
use crate::outside::mail::Mailer;
use crate::store::Store;

/// What the parts are built from.
pub(super) struct Resources {
    pub store: Arc<Store>,
    pub clock: Arc<dyn Clock>,
    pub keyring: Arc<Keyring>,
    pub mailer: Option<Arc<Mailer>>,
    pub addresses: AddressCounts,
}

pub(super) fn assemble(config: &Config, resources: Resources) -> Identity {
    let Resources {
        store,
        clock,
        keyring,
        mailer,
        addresses,
    } = resources;
    let hasher = Arc::new(Hasher::new(&config.passwords));
    let policy = Arc::new(Policy::new(config));
    let backends = Backends::new(store.clone(), clock.clone(), keyring.clone());

    let vault = Vault {
        store: store.clone(),
        clock: clock.clone(),
        sealer: keyring.clone(),
    };
    let certificates = Arc::new(Certificates::new(config, vault));

    // What most parts share.
    let clients = Arc::new(Clients::new(
        config,
        store.clone(),
        clock.clone(),
        keyring.clone(),
    ));
    let audit = Arc::new(Audit {
        store: store.clone(),
        clock: clock.clone(),
    });
    let signing_keys = Arc::new(SigningKeys::new(
        store.clone(),
        clock.clone(),
        keyring.clone(),
        audit.clone(),
    ));
    let devices = Arc::new(Devices {
        keyring: keyring.clone(),
    });
    let transactions = Arc::new(Transactions {
        store: store.clone(),
        audit: audit.clone(),
        devices: devices.clone(),
    });
    let address_limits = Arc::new(AddressLimits {
        clock: clock.clone(),
        keyring: keyring.clone(),
        addresses,
    });
    let lockout = Arc::new(Lockout {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        policy: policy.clone(),
        audit: audit.clone(),
        devices: devices.clone(),
        address_limits: address_limits.clone(),
    });

    // The steps of writing an account.
    let passwords = Arc::new(Passwords {
        hasher: hasher.clone(),
        policy: policy.clone(),
    });
    let usernames = Arc::new(Usernames {
        policy: policy.clone(),
        backends: backends.clone(),
    });
    let account_writer = Arc::new(AccountWriter {
        clock: clock.clone(),
        audit: audit.clone(),
        passwords: passwords.clone(),
    });

    // Second factors.
    let codes = Arc::new(Codes {
        clock: clock.clone(),
        keyring: keyring.clone(),
        hasher: hasher.clone(),
    });
    let totp = Arc::new(Totp {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        transactions: transactions.clone(),
        account_writer: account_writer.clone(),
        codes: codes.clone(),
    });
    let challenges = Arc::new(Challenges {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
    });
    let passkeys = Arc::new(Passkeys {
        store: store.clone(),
        clock: clock.clone(),
        transactions: transactions.clone(),
        account_writer: account_writer.clone(),
        codes: codes.clone(),
        challenges: challenges.clone(),
    });

    // Signing in.
    let last_uses = Arc::new(LastUses {
        store: store.clone(),
        clock: clock.clone(),
        uses: Uses::default(),
        idle_limit: config.sessions.idle,
    });
    let streams = Streams::new(
        store.clone(),
        clock.clone(),
        clients.clone(),
        last_uses.clone(),
    );
    let tokens = Arc::new(TokenIssuer {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        last_uses: last_uses.clone(),
    });
    let pending = Arc::new(PendingSignIns {
        store: store.clone(),
        clock: clock.clone(),
        tokens: tokens.clone(),
    });
    let issuer = Arc::new(SessionIssuer {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        devices: devices.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        pending: pending.clone(),
    });
    let password_check = Arc::new(PasswordCheck {
        store: store.clone(),
        hasher: hasher.clone(),
        devices: devices.clone(),
    });
    let sign_in = Arc::new(PasswordSignIn {
        store: store.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        codes: codes.clone(),
        issuer: issuer.clone(),
        password_check: password_check.clone(),
    });
    let second_step = Arc::new(SecondStep {
        store: store.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        codes: codes.clone(),
        pending: pending.clone(),
        issuer: issuer.clone(),
    });
    let passkey_sign_in = Arc::new(PasskeySignIn {
        store: store.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        challenges: challenges.clone(),
        issuer: issuer.clone(),
        second_step: second_step.clone(),
    });
    let confirmation = Arc::new(Confirmation {
        clock: clock.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        codes: codes.clone(),
        password_check: password_check.clone(),
    });

    // Credentials and sessions.
    let app_keys = Arc::new(AppSigningKeys {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
    });
    let api_keys = Arc::new(ApiKeys {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        last_uses: last_uses.clone(),
    });
    let repeats = Arc::new(Repeats::new(clock.clone()));
    let credentials = Arc::new(Credentials {
        install_id: keyring.install_id(),
        repeats: repeats.clone(),
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        last_uses: last_uses.clone(),
        tokens: tokens.clone(),
        pending: pending.clone(),
        app_keys: app_keys.clone(),
    });
    let sessions = Arc::new(Sessions {
        store: store.clone(),
        clock: clock.clone(),
        transactions: transactions.clone(),
        account_writer: account_writer.clone(),
        last_uses: last_uses.clone(),
    });
    let host_approvals = Arc::new(HostApprovals {
        store: store.clone(),
        clock: clock.clone(),
        transactions: transactions.clone(),
    });
    let handover = Arc::new(Handover {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        transactions: transactions.clone(),
        last_uses: last_uses.clone(),
    });

    let public_url = ChosenPublicUrl {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        last_uses: last_uses.clone(),
        handover: handover.clone(),
    };

    // Guests.
    let guest_links = GuestLinks {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
    };
    let guests = Guests {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        openings: Openings::default(),
    };

    // Clients' grants.
    let grants = Arc::new(Grants {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        last_uses: last_uses.clone(),
        signing_keys: signing_keys.clone(),
        policy: policy.clone(),
        offline_life: config.sessions.lifetime,
    });
    let authorization_codes = Arc::new(AuthorizationCodes {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        grants: grants.clone(),
    });
    let device_grants = DeviceGrants {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        clients: clients.clone(),
        grants: grants.clone(),
        polls: Polls::default(),
    };
    let self_registration = SelfRegistration {
        store: store.clone(),
        clock: clock.clone(),
        address_limits: address_limits.clone(),
        clients: clients.clone(),
        documents: Documents::new(config),
    };
    let consent_tokens = ConsentTokens {
        keyring: keyring.clone(),
    };
    let token_inspection = Arc::new(TokenInspection {
        store: store.clone(),
        keyring: keyring.clone(),
        credentials: credentials.clone(),
        clients: clients.clone(),
        grants: grants.clone(),
    });

    // Accounts and organizations.
    let setup = Arc::new(Setup {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        passwords: passwords.clone(),
        account_writer: account_writer.clone(),
    });
    let profile = Arc::new(OwnAccount {
        policy: policy.clone(),
        backends: backends.clone(),
        transactions: transactions.clone(),
        passwords: passwords.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
    });
    let registration = Arc::new(Registration {
        store: store.clone(),
        policy: policy.clone(),
        audit: audit.clone(),
        address_limits: address_limits.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
        setup: setup.clone(),
    });
    let accounts = Arc::new(Accounts {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        lockout: lockout.clone(),
        passwords: passwords.clone(),
        account_writer: account_writer.clone(),
    });
    let reset_links = Arc::new(ResetLinks {
        store: store.clone(),
        clock: clock.clone(),
        mailer: mailer.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        accounts: accounts.clone(),
        policy: policy.clone(),
        link_base: config.link_base.clone(),
        danger_show_reset_link: config.danger_show_reset_link,
    });
    let recovery = Arc::new(Recovery {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        devices: devices.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        passwords: passwords.clone(),
        account_writer: account_writer.clone(),
    });
    let organizations = Arc::new(Organizations {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
    });

    // Who may open what.
    let groups = Groups {
        store: store.clone(),
        policy: policy.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        account_writer: account_writer.clone(),
    };
    let ticks = TickAdministration {
        store: store.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
    };

    // What apps manage by themselves, and imports.
    let app_icons = AppIcons {
        store: store.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
    };
    let app_switch = Arc::new(AppSwitch {
        store: store.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        setup: setup.clone(),
    });
    let app_accounts = Arc::new(AppAccounts {
        store: store.clone(),
        backends: backends.clone(),
        transactions: transactions.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
        app_switch: app_switch.clone(),
    });
    let shared_passwords = Arc::new(SharedPasswords {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        passwords: passwords.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
        sign_in: sign_in.clone(),
        setup: setup.clone(),
        app_switch: app_switch.clone(),
    });
    let stored_apps = StoredApps {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
    };
    let importer = Arc::new(Importer {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        account_writer: account_writer.clone(),
        codes: codes.clone(),
        shared_passwords: shared_passwords.clone(),
    });

    // Identity providers.
    let provider_lookup = Arc::new(ProviderLookup {
        store: store.clone(),
        keyring: keyring.clone(),
        setup: setup.clone(),
        sso_allowed_networks: config.sso_allowed_networks.clone(),
        proxy: config.outbound_proxy.clone(),
    });
    let providers = Arc::new(Providers {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        provider_lookup: provider_lookup.clone(),
    });
    let links = Arc::new(Links {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
        provider_lookup: provider_lookup.clone(),
    });
    let provider_sign_in = Arc::new(ProviderSignIn {
        store: store.clone(),
        policy: policy.clone(),
        audit: audit.clone(),
        lockout: lockout.clone(),
        usernames: usernames.clone(),
        account_writer: account_writer.clone(),
        issuer: issuer.clone(),
        provider_lookup: provider_lookup.clone(),
        links: links.clone(),
    });
    let oidc = Arc::new(OidcSignIn {
        store: store.clone(),
        clock: clock.clone(),
        keyring: keyring.clone(),
        address_limits: address_limits.clone(),
        provider_lookup: provider_lookup.clone(),
        links: links.clone(),
        provider_sign_in: provider_sign_in.clone(),
    });
    let directory_check = Arc::new(DirectoryCheck {
        store: store.clone(),
        clock: clock.clone(),
        audit: audit.clone(),
        account_writer: account_writer.clone(),
        provider_lookup: provider_lookup.clone(),
    });
    let directory = Arc::new(DirectorySignIn {
        store: store.clone(),
        check: directory_check.clone(),
        transactions: transactions.clone(),
        address_limits: address_limits.clone(),
        lockout: lockout.clone(),
        password_check: password_check.clone(),
        sign_in: sign_in.clone(),
        provider_lookup: provider_lookup.clone(),
        links: links.clone(),
        provider_sign_in: provider_sign_in.clone(),
    });

    // Managing clients, and telling them of sign-outs.
    let client_administration = Arc::new(ClientAdministration {
        store: store.clone(),
        audit: audit.clone(),
        transactions: transactions.clone(),
        clients: clients.clone(),
        policy: policy.clone(),
    });
    let backchannel = Arc::new(Backchannel {
        store: store.clone(),
        clock: clock.clone(),
        clients: clients.clone(),
        signing_keys: signing_keys.clone(),
        policy: policy.clone(),
        proxy: config.outbound_proxy.clone(),
    });

    // Maintenance.
    let key_rotation = Arc::new(KeyRotation {
        store: store.clone(),
        keyring: keyring.clone(),
        audit: audit.clone(),
    });
    let client_sign_out = ClientSignOut {
        store: store.clone(),
        clients: clients.clone(),
        signing_keys: signing_keys.clone(),
    };
    let upkeep = Arc::new(Upkeep {
        certificate_warnings: CertificateWarnings {
            store: store.clone(),
            clock: clock.clone(),
            mailer: mailer.clone(),
            certificates: certificates.clone(),
        },
        store: store.clone(),
        clock: clock.clone(),
        hasher: hasher.clone(),
        backends: backends.clone(),
        mailer: mailer.clone(),
        address_limits: address_limits.clone(),
        last_uses: last_uses.clone(),
        directory_check: directory_check.clone(),
        signing_keys: signing_keys.clone(),
        backchannel,
        audit_life: config.audit_life,
    });

    Identity {
        backends,
        accounts,
        api_keys,
        app_accounts,
        app_keys,
        app_icons,
        app_switch,
        audit,
        authorization_codes,
        certificates,
        challenges,
        client_sign_out,
        client_administration,
        clients,
        codes,
        confirmation,
        consent_tokens,
        credentials,
        device_grants,
        directory,
        grants,
        groups,
        guest_links,
        guests,
        handover,
        host_approvals,
        importer,
        issuer,
        key_rotation,
        last_uses,
        links,
        lockout,
        oidc,
        organizations,
        passkey_sign_in,
        passkeys,
        passwords,
        pending,
        profile,
        provider_lookup,
        providers,
        public_url,
        recovery,
        registration,
        repeats,
        reset_links,
        second_step,
        self_registration,
        sessions,
        setup,
        shared_passwords,
        sign_in,
        signing_keys,
        ticks,
        stored_apps,
        streams,
        token_inspection,
        tokens,
        totp,
        upkeep,
        store,
        clock,
        policy,
    }
}
